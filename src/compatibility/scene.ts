import type { Connection } from "../postgres/connect/connection.js";
import type { Connected, Servers } from "../postgres/connect/workers.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { arrayLiteral, belongsToExtension, isUserSchema } from "../postgres/sql/identifiers.js";
import { loadParser, Sql } from "../postgres/sql/syntax.js";
import type { Selection } from "../state/record.js";
import type { Versions } from "./kind.js";

export interface Circumstances {
  selection: Selection;
  /** The objects that stay behind with excluded tables. */
  behind: { catalog: number; oid: number }[];
  /** The tables that transforms read, as the plan names them. */
  reshaped: string[];
  /** A managed service runs the source. */
  isManaged: boolean;
  isRehearsal: boolean;
  /** The target has every definition that the source has. */
  isWhole: boolean;
}

/** A function or procedure of the user's whose body is kept as text, and so is not tried when it is made. */
export interface Routine {
  oid: number;
  signature: string;
  schema: string;
  name: string;
  language: "sql" | "plpgsql";
  result: string;
  /** Its own, each as `name=value`. */
  settings: string[];
  body: Sql;
  /** The body in lower case and without comments, with one space between its tokens. */
  words: string;
}

/** A view, default, constraint, index, policy or function that calls some function. */
export interface Caller {
  name: string;
  isRoutine: boolean;
  /** A routine's body with no comments and a space between its tokens, or else a parse tree. */
  text: string;
}

/** SQL that is true for a role `r` that can log in, and is here now, has or can take on a grant here, or may use some table. */
export const USES_DATABASE = `
  r.rolcanlogin and (
    exists (select from pg_stat_activity where usesysid = r.oid and datname = current_database())
    or exists (select from pg_shdepend where dbid = (select oid from pg_database where datname = current_database())
                 and case when refclassid = 'pg_authid'::regclass then pg_has_role(r.oid, refobjid, 'member') end)
    or exists (select from pg_class c where c.oid >= 16384 and relkind in ('r', 'p', 'v') and not ${belongsToExtension("c.oid")}
                 and has_table_privilege(r.oid, c.oid, 'select, insert, update, delete')))`;

/** The trees are searched as they are stored, since printing one locks its tables. */
const EXPRESSIONS = `
  select 'pg_class'::regclass::oid, relation, relnamespace, catalog, part, tree from (
    select ev_class, 'pg_class'::regclass::oid, ev_class, concat(ev_qual, ev_action) from pg_rewrite where oid >= 16384
    union all select adrelid, tableoid, oid, adbin::text from pg_attrdef
    union all select conrelid, tableoid, oid, conbin::text from pg_constraint where contype = 'c'
    union all select indrelid, 'pg_class'::regclass, indexrelid, concat(indexprs, indpred) from pg_index where num_nonnulls(indexprs, indpred) > 0
    union all select polrelid, tableoid, oid, concat(polqual, polwithcheck) from pg_policy
  ) parts (relation, catalog, part, tree) join pg_class c on c.oid = relation where not relispartition
  union all select tableoid, oid, typnamespace, tableoid, oid, typdefaultbin::text from pg_type where typdefaultbin is not null
  union all select 'pg_type'::regclass, contypid, connamespace, tableoid, oid, conbin::text from pg_constraint where contypid >= 16384
  union all select tableoid, oid, pronamespace, tableoid, oid, to_jsonb(p) ->> 'prosqlbody' from pg_proc p where oid >= 16384 and prosrc = ''`;

const HAS_BODY =
  "p.oid >= 16384 and prosrc <> '' and prolang in (select oid from pg_language where lanname in ('sql', 'plpgsql'))";

/** The two databases, and what several kinds read of the source. */
export class Scene implements Connected {
  readonly source: Connection;
  readonly target: Connection;
  readonly servers: Servers;
  private read: Promise<Routine[]> | undefined;

  constructor(
    sides: Connected,
    readonly given: Circumstances,
  ) {
    ({ source: this.source, target: this.target, servers: this.servers } = sides);
  }

  get versions(): Versions {
    return [majorOf(this.servers.source), majorOf(this.servers.target)];
  }

  /** SQL that is true for an object of the user's that moves. By default, for a row `c` of `pg_class`. */
  moves(catalog = "c.tableoid", oid = "c.oid", namespace = "c.relnamespace"): string {
    const behind = arrayLiteral(this.given.behind.map((each) => `${each.catalog}/${each.oid}`));
    return `(${namespace} in (select home.oid from pg_namespace home where ${isUserSchema("home.nspname")})
      and not exists (select from pg_depend member where (member.classid, member.objid, member.deptype) = (${catalog}, ${oid}, 'e'))
      and ${catalog} || '/' || ${oid} not in (select unnest(${behind}::text[])))`;
  }

  routines(): Promise<Routine[]> {
    return (this.read ??= this.readRoutines());
  }

  /** Whatever calls one of these built-in functions; and each routine whose body names one, or matches `phrase`. */
  async callers(functions: string[], phrase = String.raw`(^|\W)(${functions.join("|")})\s*\(`): Promise<Caller[]> {
    const found = await this.source.rows<Caller>(
      `with found as materialized (
         select * from (${EXPRESSIONS}) expressions (whole_catalog, whole, namespace, catalog, part, tree)
         where tree collate "C" ~ (select ':(op)?funcid (' || string_agg(oid::text, '|') || ') ' from pg_proc where proname = any ($1) and oid < 16384))
       select pg_describe_object(catalog, part, 0) as name, false as "isRoutine", tree as text
       from found where ${this.moves("whole_catalog", "whole", "namespace")}
       union all
       select pg_describe_object(p.tableoid, p.oid, 0), true, prosrc from pg_proc p
       where ${HAS_BODY} and prosrc collate "C" ~* $2 and ${this.moves("p.tableoid", "p.oid", "pronamespace")}
       order by 1`,
      [functions, phrase],
    );
    if (found.some(({ isRoutine }) => isRoutine)) await loadParser();
    return found.flatMap((caller) => {
      if (!caller.isRoutine) return caller;
      const text = Sql.of(caller.text)
        .tokens.map((token) => token.text)
        .join(" ");
      return new RegExp(phrase, "i").test(text) ? { ...caller, text } : [];
    });
  }

  private async readRoutines(): Promise<Routine[]> {
    const rows = await this.source.rows<Omit<Routine, "body" | "words"> & { text: string }>(`
      select p.oid, p.oid::regprocedure::text as signature, nspname as schema, proname as name, lanname as language,
             coalesce(proconfig, '{}') as settings, coalesce(pg_get_function_result(p.oid), '') as result, prosrc as text
      from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang
      where ${HAS_BODY} and ${this.moves("p.tableoid", "p.oid", "pronamespace")} order by 2`);
    if (rows.length > 0) await loadParser();
    return rows.map(({ text, ...routine }) => {
      const body = Sql.of(text);
      return { ...routine, body, words: body.tokens.map((token) => token.text.toLowerCase()).join(" ") };
    });
  }
}
