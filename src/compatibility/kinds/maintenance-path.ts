import { readUserSession } from "../../apply/user-session.js";
import { listed } from "../../plan/quantities.js";
import { nameIn, stringIn, type Token } from "../../postgres/sql/syntax.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";
import type { Routine } from "../scene.js";

type Names = Record<"functions" | "relations" | "types" | "operators" | "searches", string[]>;

function only(column: string, catalog: string): string {
  return `array(select ${column}::text from ${catalog} where oid >= 16384 except select ${column} from ${catalog} where oid < 16384)`;
}

/** The names that only a search path finds. */
const NAMES = `
  select ${only("proname", "pg_proc")} as functions, ${only("relname", "pg_class")} as relations, ${only("typname", "pg_type")} as types,
         ${only("oprname", "pg_operator")} as operators, ${only("cfgname", "pg_ts_config")} || ${only("dictname", "pg_ts_dict")} as searches`;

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

function isName(token: Token | undefined): token is Token {
  return token?.kind === "word" || token?.kind === "quoted";
}

/** The first name in a body that is not found without a search path. */
function findBareName({ body }: Routine, names: Record<keyof Names, Set<string>>): string | undefined {
  const { tokens } = body;
  const follows = (at: number, ...words: string[]): boolean => words.some((word) => at > 0 && body.isAt(at - 1, word));
  const own = new Set(
    tokens.filter((_, at) => body.isAt(at + 1, "AS (") || body.isAt(at + 1, "AS MATERIALIZED")).map(nameIn),
  );
  return tokens.find((token, at) => {
    if (follows(at, ".")) return false;
    if (token.kind === "symbol") return names.operators.has(token.text);
    if (token.kind === "string")
      return (
        at > 1 &&
        /^(unaccent|ts_\w+|\w*to_ts\w+)$/i.test(tokens[at - 2]?.text ?? "") &&
        names.searches.has(stringIn(token))
      );
    if (!isName(token) || body.isAt(at + 1, ".")) return false;
    const name = nameIn(token);
    if (follows(at, "::") || body.isAt(at + 1, "% ROWTYPE")) return names.types.has(name);
    if (body.isAt(at + 1, "(")) return names.functions.has(name);
    return follows(at, "FROM", "JOIN", "ONLY") && names.relations.has(name) && !own.has(name);
  })?.text;
}

/** REFRESH, ANALYZE, VACUUM, REINDEX and CLUSTER run with no search path, and so do the functions that they call. */
export const MAINTENANCE_PATH: Kind = {
  applies: reaching(17),
  async find(scene) {
    const { source, servers, given } = scene;
    const routines = (await scene.routines()).filter(
      ({ settings }) => !settings.some((each) => each.startsWith("search_path=")),
    );
    if (routines.length === 0) return [];
    const [lists, users] = await Promise.all([
      source.row<Names>(NAMES),
      source.rows<{ name: string; isView: boolean; functions: number[] }>(`
        ${CALLS}
        select pg_describe_object(top_catalog, top, 0) as name, coalesce(c.relkind = 'm', false) as "isView", array_agg(object) as functions
        from reached left join pg_class c on (c.tableoid, c.oid) = (top_catalog, top)
        where catalog = 'pg_proc'::regclass and (c.oid is null or not c.relispartition and ${scene.moves()})
        group by top_catalog, top, c.relkind order by 1`),
    ]);
    const names = Object.fromEntries(Object.entries(lists).map(([kind, list]) => [kind, new Set(list)]));
    const faultsOf = (functions: number[]): string[] => {
      const reached = new Set(routines.filter(({ oid }) => functions.includes(oid)));
      for (const { words } of reached)
        for (const other of routines)
          if (words.replaceAll('"', "").includes(`${other.schema} . ${other.name} (`.toLowerCase())) reached.add(other);
      return [...reached].flatMap((routine) =>
        findBareName(routine, names as Record<keyof Names, Set<string>>) ? routine.signature : [],
      );
    };
    const broken = users
      .map((user) => ({ ...user, faults: faultsOf(user.functions) }))
      .filter(({ faults }) => faults.length > 0);
    if (broken.length === 0) return [];

    const { searchPath } = given.selection.session ?? (await readUserSession(servers.source));
    return [true, false].flatMap((views): Finding[] => {
      const some = broken.filter(({ isView }) => isView === views);
      const faults = [...new Set(some.flatMap((each) => each.faults))];
      const work = views ? "REFRESH" : "ANALYZE, REINDEX and VACUUM FULL";
      const problem =
        `From version 17 on, maintenance runs with no search path, so ${work} will fail for ${listed(some.map(({ name }) => name))}. ` +
        `That is because of a name with no schema in ${listed(faults)}.`;
      const fix = `On the source: ${faults.map((name) => `alter function ${name} set search_path = ${searchPath};`).join(" ")}`;
      return some.length > 0 ? [(views ? blocker : warning)("maintenance-path", problem, fix)] : [];
    });
  },
};
