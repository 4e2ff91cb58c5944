import { readDatabaseWide } from "../../catalog/dependents.js";
import { readUsedSchemas } from "../../catalog/renames.js";
import type { Feature } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { NOT_USERS } from "../../postgres/sql/home.js";
import { belongsToExtension, identifier, isUserSchema, ROLE_SETTINGS } from "../../postgres/sql/identifiers.js";
import { nameIn, Sql, stringIn } from "../../postgres/sql/syntax.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";

/** The renaming itself is in what reads the source's names for the target. This is what the operator must know of it. */
export const RENAMES: Feature = {
  async check(migration) {
    const pairs = Object.entries(migration.scope.selection.schemas?.rename ?? {});
    if (pairs.length === 0 || migration.command.isRollback) return [];
    return [
      ...(await checkPlan(migration, pairs)),
      ...(await checkTarget(migration, pairs)),
      ...(await findMentions(migration.source, pairs)),
    ];
  },
};

async function checkPlan({ source, plan, stored, notes }: Migration, pairs: [string, string][]): Promise<Finding[]> {
  const present = await readUsedSchemas(source);
  const others = {
    transforms: plan.transforms,
    extract: plan.extract,
    consumers: plan.consumers,
    reserve: notes?.reserved,
  };
  const [other] = Object.entries(others).find(([, given]) => given) ?? [];
  const unfit = (problem: string): Finding => blocker("bad-plan", `schemas.rename ${problem}.`, "Correct the plan.");
  return those(
    other !== undefined && unfit(`cannot go with ${other}`),
    ...pairs.flatMap(([from, to], at) => [
      !stored && !present.includes(from) && unfit(`has ${from}, and the source has nothing to move in such a schema`),
      present.includes(to) && unfit(`gives ${from} the name ${to}, which another of the source's schemas has`),
      pairs.findIndex(([, name]) => name === to) < at && unfit(`gives two schemas the name ${to}`),
      (NOT_USERS.test(to) || Buffer.byteLength(to) > 63) && unfit(`has ${to}, which no schema of yours may be called`),
    ]),
  );
}

async function checkTarget({ source, target, plan, stored }: Migration, pairs: [string, string][]): Promise<Finding[]> {
  const names = pairs.map(([, to]) => to);
  const paths = await target.values<string>(`select value from ${ROLE_SETTINGS} settings where name = 'search_path'`);
  const unfound = pairs.filter(([from, to]) => from === "public" && !paths.some((path) => isOnPath(path, to)));
  const wide = (await readDatabaseWide(source)).map(({ description }) => description);
  const isOwn = stored?.planned === true || (plan.schema ?? "clone") !== "clone";
  const occupied =
    isOwn || !plan.rollback
      ? []
      : await target.values<string>(
          "select distinct relnamespace::regnamespace::text from pg_class join pg_namespace n on n.oid = relnamespace where nspname = any ($1) and relkind in ('r', 'p') and not " +
            belongsToExtension("pg_class.oid"),
          [names],
        );
  return those(
    ...unfound.map(([, to]) =>
      warning(
        "old-schema-name",
        `No search_path on the target has ${to}, so the application would look for its tables in public.`,
        `Unless it sets its own, give it a role that no other application on the target uses, and run there: alter role … in database … set search_path = ${identifier(to)}, public;`,
      ),
    ),
    wide.length > 0 &&
      warning(
        "definition-left",
        `These would hold for the target's other schemas too, so they do not move: ${listed(wide, 10)}.`,
        "Make those that you need on the target, after Go Live.",
      ),
    occupied.length > 0 &&
      blocker(
        "no-rollback",
        `A rollback would not be possible. The target has tables in ${listed(occupied)}, and nothing would tell whose the later ones are.`,
        "Rename to a schema of its own, or set rollback: false.",
      ),
  );
}

function isOnPath(path: string | null, schema: string): boolean {
  return Sql.of(path ?? "").tokens.some((token) => nameIn(token) === schema);
}

/** A body is a string, and so is any SQL that it builds. */
function mentions(text: string, schema: string): boolean {
  if (!text.toLowerCase().includes(schema.toLowerCase().replace(/["'].*/s, ""))) return false;
  const sql = Sql.of(text);
  return sql.tokens.some((token, at) =>
    token.kind === "string"
      ? stringIn(token) === schema || mentions(stringIn(token), schema)
      : token.kind === "unreadable"
        ? token.text.includes(schema)
        : nameIn(token) === schema && sql.isAt(at + 1, "."),
  );
}

interface Routine {
  name: string;
  bare: string;
  body: string;
  path: string | null;
  /** An index, a constraint, a generated column or a materialized view calls it, so it runs during the move. */
  runs: boolean;
}

const ROUTINES = `
  select p.oid::regprocedure::text as name, proname as bare, prosrc as body,
         (select substr(setting, 13) from unnest(proconfig) setting where setting like 'search\\_path=%') as path,
         exists (select from pg_depend where (refclassid, refobjid) = (p.tableoid, p.oid) and (
           classid in ('pg_class'::regclass, 'pg_constraint'::regclass)
           or exists (select from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where (d.tableoid, d.oid) = (classid, objid) and attgenerated <> '')
           or exists (select from pg_rewrite r join pg_class v on v.oid = ev_class where (r.tableoid, r.oid, relkind) = (classid, objid, 'm')))) as runs
  from pg_proc p join pg_namespace n on n.oid = pronamespace
  where p.oid >= 16384 and ${isUserSchema("nspname")} and not ${belongsToExtension("p.oid", "pg_proc")} order by 1`;

/** Each looks a name up only as it runs. */
const LATE_DEFAULTS = `
  select format('the default of %s.%I', adrelid::regclass, attname) as name, pg_get_expr(adbin, 0) as body
  from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
  where attgenerated = '' and adbin ~ ':funcresulttype 2205 '`;

async function findMentions(source: Connection, pairs: [string, string][]): Promise<Finding[]> {
  const routines = await source.rows<Routine>(ROUTINES);
  const defaults = await source.rows<Pick<Routine, "name" | "body">>(LATE_DEFAULTS);
  const running = new Set(routines.filter(({ runs }) => runs));
  for (const { body } of running) {
    const words = new Set(Sql.of(body).tokens.map(nameIn));
    routines.filter(({ bare }) => words.has(bare)).forEach((called) => running.add(called));
  }
  const naming = await source.values<string>(`
    select format('%s.%I', attrelid::regclass, attname) from pg_attribute join pg_class c on c.oid = attrelid join pg_namespace n on n.oid = relnamespace
    where relkind = 'r' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}
      and format_type(atttypid, null) ~ '^reg(class|type|proc|oper|namespace|config|dictionary|collation)' and atttypid < 16384 order by 1`);
  return those(
    ...pairs.flatMap(([from, to]) => {
      const found = routines.filter(
        ({ body, path }) => mentions(body, from) || (isOnPath(path, from) && !isOnPath(path, to)),
      );
      const tell = (
        level: typeof blocker,
        some: { name: string }[],
        more: string,
        otherwise: string,
      ): Finding | false =>
        some.length > 0 &&
        level(
          "old-schema-name",
          `The body or the search_path of these mentions the schema ${from}, and stays so where that is called ${to}${more}: ${listed(
            some.map(({ name }) => name),
            50,
          )}.`,
          `On the source, take the schema out of each body, and put ${to} before ${from} in any search_path. ${otherwise}`,
        );
      const later = [
        ...found.filter((each) => !running.has(each)),
        ...defaults.filter(({ body }) => mentions(body, from)),
      ];
      return [
        tell(
          blocker,
          found.filter((each) => running.has(each)),
          ". They run during the move",
          "That works on both sides.",
        ),
        tell(warning, later, "", "Or correct them on the target, just after Go Live."),
      ];
    }),
    naming.length > 0 &&
      warning(
        "old-schema-name",
        `These columns hold the names of objects, which arrive with the source's schemas in them: ${listed(naming, 10)}.`,
        "If any names something in a renamed schema, change its type to text for the move.",
      ),
  );
}
