import type { Connection } from "../connect/connection.js";
import { SQLSTATE } from "../connect/sqlstate.js";
import type { Statement } from "../driver/script.js";
import { literal } from "./identifiers.js";

/** These record even the statements that a function runs. Only a superuser may change the first two. */
const RECORDERS = {
  "pg_stat_statements.track": "none",
  "pgaudit.log": "none",
  debug_print_parse: "off",
  debug_print_rewritten: "off",
  debug_print_plan: "off",
};

/** The errors whose messages give a name, and never a value. */
const HARMLESS = [SQLSTATE.insufficientPrivilege, SQLSTATE.undefinedObject, SQLSTATE.unknownOption];

/**
 * SQL that holds a secret, as a statement that keeps it out of the server's log. Whatever the role may set, a server logs
 * the text and the parameters of what it is sent, but never the data of a COPY. The recorders stay off until the commit.
 */
export function inSecret({ charset }: Connection, sql: string): Statement {
  return {
    input: [Buffer.from(`${charset.encode(sql).toString("hex")}\n`)],
    sql: `
      create temp table rcdml_secret (statement text);
      copy pg_temp.rcdml_secret from stdin;
      do $$
      declare
        recorder record;
      begin
        for recorder in select key, value from json_each_text(${literal(JSON.stringify(RECORDERS))}) join pg_settings on name = key loop
          begin perform set_config(recorder.key, recorder.value, true); exception when insufficient_privilege then end;
        end loop;
        execute (select convert_from(decode(statement, 'hex'), current_setting('server_encoding')) from pg_temp.rcdml_secret);
      -- The error's context has the statement, and its message may repeat the value.
      exception when others or query_canceled then
        raise using errcode = sqlstate,
          message = case when sqlstate in (${HARMLESS.map(literal).join(", ")}) then sqlerrm else 'error ' || sqlstate end;
      end $$;
      drop table pg_temp.rcdml_secret`,
  };
}

/** Whether `pg_stat_statements` would keep such a statement all the same. */
export function recordsSecrets(connection: Connection): Promise<boolean> {
  return connection.value<boolean>(`
    do $$ begin set local pg_stat_statements.track = none; exception when insufficient_privilege then end $$;
    select count(*) = 2 from pg_settings
    where (name, setting) in (('pg_stat_statements.track', 'all'), ('pg_stat_statements.track_utility', 'on'))`);
}
