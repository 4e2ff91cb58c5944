import { readUsedSchemas } from "../../catalog/renames.js";
import type { Feature } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { OUR_SCHEMAS } from "../../postgres/sql/home.js";
import { belongsToExtension, isUserSchema } from "../../postgres/sql/identifiers.js";
import { nameIn, Sql, stringIn } from "../../postgres/sql/syntax.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";

/** The renaming itself is in what reads the source's names for the target. This is what the operator must know of it. */
export const RENAMES: Feature = {
  async check(migration) {
    const pairs = Object.entries(migration.scope.selection.schemas?.rename ?? {});
    if (pairs.length === 0 || migration.command.isRollback) return [];
    return [...(await checkPlan(migration, pairs)), ...(await findMentions(migration.source, pairs))];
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
      (new RegExp(`^pg_|^information_schema$|${OUR_SCHEMAS}`).test(to) || Buffer.byteLength(to) > 63) &&
        unfit(`has ${to}, which no schema of yours may be called`),
    ]),
  );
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

async function findMentions(source: Connection, pairs: [string, string][]): Promise<Finding[]> {
  const routines = await source.rows<{ name: string; body: string; path: string | null }>(`
    select p.oid::regprocedure::text as name, prosrc as body,
           (select substr(setting, 13) from unnest(proconfig) setting where setting like 'search\\_path=%') as path
    from pg_proc p join pg_namespace n on n.oid = pronamespace
    where p.oid >= 16384 and ${isUserSchema("nspname")} and not ${belongsToExtension("p.oid", "pg_proc")} order by 1`);
  const naming = await source.values<string>(`
    select format('%s.%I', attrelid::regclass, attname) from pg_attribute join pg_class c on c.oid = attrelid join pg_namespace n on n.oid = relnamespace
    where relkind = 'r' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}
      and format_type(atttypid, null) ~ '^reg(class|type|proc|oper|namespace)' and atttypid < 16384 order by 1`);
  return those(
    ...pairs.map(([from, to]) => {
      const found = routines.filter(
        ({ body, path }) => mentions(body, from) || Sql.of(path ?? "").tokens.some((token) => nameIn(token) === from),
      );
      return (
        found.length > 0 &&
        warning(
          "old-schema-name",
          `The body or the search_path of these mentions the schema ${from}, and stays so where that is called ${to}: ${listed(
            found.map(({ name }) => name),
            50,
          )}.`,
          "On the source, have them leave the schema to the search_path. Or correct them on the target, just after Go Live.",
        )
      );
    }),
    naming.length > 0 &&
      warning(
        "old-schema-name",
        `These columns hold the names of objects, which arrive with the source's schemas in them: ${listed(naming, 10)}.`,
        "If any names something in a renamed schema, change its type to text for the move.",
      ),
  );
}
