import { withBothNames } from "../../postgres/sql/renames.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { ROLE_SETTINGS } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import { attemptEach, validating } from "../attempts.js";
import { hasBareName, readPathNames } from "../bare-names.js";
import { type Kind, reaching } from "../kind.js";
import type { Routine } from "../scene.js";

/** The functions that each materialized view, index and statistics object calls, also through views, operators and aggregates. */
const CALLS = `
  with recursive reached (top_catalog, top, catalog, object) as (
    select 'pg_class'::regclass::oid, oid, 'pg_class'::regclass::oid, oid from pg_class where relkind = 'm'
    union all select 'pg_class'::regclass, indexrelid, 'pg_class'::regclass, indexrelid from pg_index where num_nonnulls(indexprs, indpred) > 0
    union all select tableoid, oid, tableoid, oid from pg_statistic_ext
    union
    select top_catalog, top, next.* from reached, lateral (
      select refclassid, refobjid from pg_depend
      where (classid, objid, deptype) = (catalog, object, 'n') and refobjid >= 16384
        and (refclassid in ('pg_proc'::regclass, 'pg_operator'::regclass)
             or exists (select from pg_class v where (v.tableoid, v.oid, relkind) = (refclassid, refobjid, 'v')))
      union all select tableoid, oid from pg_rewrite where (catalog, object, '1') = ('pg_class'::regclass, ev_class, ev_type)) next
  )`;

const NOT_FOUND: unknown[] = [SQLSTATE.undefinedFunction, SQLSTATE.undefinedTable, SQLSTATE.undefinedObject];

/**
 * Of a function: its schema, and the path that its owner has; whether the server can check all of its body; and the
 * operators that its arguments' types, or those of the columns in `$2`, have of their own.
 */
const FACTS = `
  select ${validating("'pg_catalog'")} as trial,
         lanname = 'sql' and not exists (select from pg_type where oid = any (proargtypes) and typtype = 'p') as "isChecked",
         pronamespace::regnamespace::text as home, coalesce(
           (select value from ${ROLE_SETTINGS} settings where name = 'search_path' and setrole in (0, proowner)
            order by setrole desc, setdatabase desc limit 1),
           (select reset_val from pg_settings where name = 'search_path')) as path,
         array(select distinct oprname::text from pg_operator o join pg_type t on oprleft in (t.oid, typbasetype)
               where o.oid >= 16384 and oprleft >= 16384
                 and (t.oid = any (proargtypes) or t.oid in (select atttypid from pg_attribute where attname = any ($2) and atttypid >= 16384))) as operators
  from pg_proc p join pg_language l on l.oid = prolang where p.oid = $1`;

interface Need {
  routine: Routine;
  path: string;
  /** Otherwise it only seems to use an operator of an extension's, such as citext's `=`, for which a built-in one may stand in. */
  fails: boolean;
}

async function findNeeds(source: Connection, routines: Routine[]): Promise<Need[]> {
  if (routines.length === 0) return [];
  const [names, ...facts] = await Promise.all([
    readPathNames(source),
    ...routines.map(({ oid, words }) =>
      source.row<{ trial: string; isChecked: boolean; home: string; path: string; operators: string[] }>(FACTS, [
        oid,
        [...new Set(words.match(/\w+/g))],
      ]),
    ),
  ]);
  const trials = await attemptEach(
    source,
    facts.map(({ trial }) => trial),
  );
  return facts.flatMap(({ isChecked, home, path: usual, operators }, at) => {
    const path = withBothNames(
      source,
      home === "public" || usual.split(", ").includes(home) ? usual : `${home}, ${usual}`,
    );
    const [routine, sqlstate] = [routines[at] as Routine, trials[at]?.sqlstate];
    const isSound = isChecked && sqlstate === undefined;
    const fails = NOT_FOUND.includes(sqlstate) || (!isSound && hasBareName(routine.body, names));
    const differs = routine.body.tokens.some(
      ({ text }, place) => operators.includes(text) && !routine.body.isAt(place - 1, "."),
    );
    return fails || differs ? { routine, path, fails } : [];
  });
}

/** REFRESH, ANALYZE, VACUUM, REINDEX and CLUSTER run with no search path, and so do the functions that they call. */
export const MAINTENANCE_PATH: Kind = {
  applies: reaching(17),
  async find(scene) {
    const routines = (await scene.routines()).filter(
      ({ settings, words }) =>
        !settings.some((each) => each.startsWith("search_path=")) && !words.includes("search_path"),
    );
    if (routines.length === 0) return [];
    const rows = await scene.source.rows<{ name: string; isView: boolean; functions: number[] }>(`
      ${CALLS}
      select pg_describe_object(top_catalog, top, 0) as name, coalesce(c.relkind = 'm', false) as "isView", array_agg(object) as functions
      from reached left join pg_class c on (c.tableoid, c.oid) = (top_catalog, top)
      where catalog = 'pg_proc'::regclass and (c.oid is null or not c.relispartition and ${scene.moves()})
      group by top_catalog, top, c.relkind order by 1`);
    const users = rows.map(({ functions, ...user }) => {
      const reached = new Set(routines.filter(({ oid }) => functions.includes(oid)));
      for (const { words } of reached) {
        const calls = words.replaceAll('"', "");
        for (const other of routines)
          if (calls.includes(`${other.schema} . ${other.name} (`.toLowerCase())) reached.add(other);
      }
      return { ...user, reached };
    });
    const needs = await findNeeds(scene.source, [...new Set(users.flatMap(({ reached }) => [...reached]))]);

    const tell = (level: typeof blocker, effect: string, isOf: (need: Need, isView: boolean) => boolean): Finding[] => {
      const needsOf = ({ reached, isView }: (typeof users)[number]): Need[] =>
        needs.filter((need) => reached.has(need.routine) && isOf(need, isView));
      const some = users.filter((user) => needsOf(user).length > 0);
      const faults = [...new Set(some.flatMap(needsOf))];
      const problem =
        `From version 17 on, maintenance runs with no search path, so ${effect} ${listed(some.map(({ name }) => name))}. ` +
        `That is because of a name with no schema in ${listed(faults.map(({ routine }) => routine.signature))}.`;
      const sql = faults.map(({ routine, path }) => `alter function ${routine.signature} set search_path = ${path};`);
      const fix = ["Give each the path that its callers have. If that is its owner's, on the source:", ...sql].join(
        "\n",
      );
      return some.length > 0 ? [level("maintenance-path", problem, fix)] : [];
    };
    return [
      ...tell(blocker, "REFRESH will fail for", ({ fails }, isView) => fails && isView),
      ...tell(warning, "ANALYZE, REINDEX and VACUUM FULL will fail for", ({ fails }, isView) => fails && !isView),
      ...tell(
        warning,
        "an extension's operator may not be found, or a built-in one taken in its place, for",
        ({ fails }) => !fails,
      ),
    ];
  },
};
