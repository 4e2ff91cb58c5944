import type { Connection } from "../../postgres/connect/connection.js";
import { identifier } from "../../postgres/sql/identifiers.js";

/**
 * Planning a statement runs code: immutable and stable functions, and the checks of domains. So it is planned with the
 * rights of the role that ran it, or with ours where no lesser role can have put code in its way.
 */
export interface Planner {
  /** SQL that readies an open transaction, before that is made read-only. */
  setup: string;
  /** Runs one statement that gives no rows. */
  run(sql: string): Promise<unknown>;
  /** Runs one statement that gives a column of text. */
  ask(sql: string): Promise<string[]>;
}

/** Why a statement is not planned. */
export class Withheld extends Error {}

interface Facts {
  self: string;
  /** It can do all that we can. */
  isPeer: boolean;
  assumable: boolean;
  creates: boolean;
}

/** Of a role's oid: it can do all that we can. */
const isPeer = (role: string): string => `pg_has_role(${role}, current_user, 'member')`;

/** A trigger's function cannot be called, and one that is SECURITY DEFINER keeps its owner's rights. */
const LESSER_CODE = `
  select format('%s of %s', name, owner::regrole) from (
    select 'the function ' || oid::regproc, proowner from pg_proc
    where not prosecdef and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype)
    union all
    select 'the domain ' || oid::regtype, typowner from pg_type where oid in (select contypid from pg_constraint)
  ) code (name, owner)
  where not ${isPeer("owner")} limit 1`;

/** The connection must have our own search path. */
export async function choosePlanner(connection: Connection, role: string): Promise<Planner | Withheld> {
  const { side } = connection;
  const [[facts], [code]] = await Promise.all([
    connection.rows<Facts>(
      `select quote_ident(current_user) as self, ${isPeer("r.oid")} as "isPeer",
              pg_has_role(r.oid, case when current_setting('server_version_num')::int >= 160000 then 'set' else 'member' end) as assumable,
              exists (select from pg_roles other where pg_has_role(r.oid, other.oid, 'member') and (
                has_database_privilege(other.oid, current_database(), 'create')
                or exists (select from pg_namespace n where nspname !~ '^pg_' and has_schema_privilege(other.oid, n.oid, 'create')))) as creates
       from pg_roles r where rolname = $1`,
      [role],
    ),
    connection.values<string>(LESSER_CODE),
  ]);
  if (!facts) return new Withheld(`the ${side} has no role ${role}`);
  if (facts.assumable && !facts.isPeer) return plannerAs(connection, role);
  const danger = code ?? (facts.creates && !facts.isPeer ? `a function that ${role} creates` : undefined);
  if (danger === undefined)
    return { setup: "", run: (sql) => connection.runOne(sql), ask: (sql) => connection.values<string>(sql) };
  const fix = facts.isPeer
    ? ""
    : `; to have it planned as its own role, run there: grant ${identifier(role)} to ${facts.self};`;
  return new Withheld(`planning it on the ${side} could run ${danger} with the rights of ${facts.self}${fix}`);
}

/** After SET ROLE, a function could simply set the role back. Inside one that is SECURITY DEFINER, it cannot. */
function plannerAs(connection: Connection, role: string): Planner {
  const call = (sql: string, rows: boolean): Promise<string[]> =>
    connection.values<string>("select * from pg_temp.rcdml_plan($1, $2)", [sql, rows]);
  return {
    setup: `
      create function pg_temp.rcdml_plan(statement text, gives_rows boolean) returns setof text language plpgsql security definer as $$
      begin
        if gives_rows then return query execute statement; else execute statement; end if;
      end $$;
      grant execute on function pg_temp.rcdml_plan to public;
      alter function pg_temp.rcdml_plan owner to ${identifier(role)}`,
    run: (sql) => call(sql, false),
    ask: (sql) => call(sql, true),
  };
}
