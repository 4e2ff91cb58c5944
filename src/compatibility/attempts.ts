import type { Connection } from "../postgres/connect/connection.js";
import { arrayLiteral, literal } from "../postgres/sql/identifiers.js";

export interface Attempt<Value> {
  value?: Value;
  sqlstate?: string;
  message?: string;
}

/**
 * Runs each text, whose last statement selects one value, and says how that went, all in one round trip. Each is undone at
 * once, so it keeps no lock and no setting. It may not write, and hardly waits for a lock.
 */
export async function attemptEach<Value>(connection: Connection, texts: string[]): Promise<Attempt<Value>[]> {
  if (texts.length === 0) return [];
  const loop = `
    declare
      statements text;
      found record;
      outcomes jsonb[] := '{}';
    begin
      foreach statements in array ${arrayLiteral(texts)}::text[] loop
        begin
          execute 'set local transaction_read_only = on; set local lock_timeout = 20; ' || statements into found;
          raise sqlstate 'RC000';
        exception
          when sqlstate 'RC000' then outcomes := outcomes || jsonb_build_object('value', jsonb_path_query_first(to_jsonb(found), '$.*'));
          when others then outcomes := outcomes || jsonb_build_object('sqlstate', sqlstate, 'message', sqlerrm);
        end;
      end loop;
      perform set_config('rcdml.outcomes', to_jsonb(outcomes)::text, true);
    end`;
  return connection.value(`do ${literal(loop)}; select current_setting('rcdml.outcomes')::jsonb`);
}

/**
 * SQL for the text that has the server check the body of a function `p` of the language `l`, as CREATE FUNCTION would. That can
 * run a domain's check, so it is done as the owner.
 */
export function validating(searchPath: string): string {
  return `format('set local check_function_bodies = on; set local role %s; select set_config(%L, %L, true); select pg_catalog.%I(%L)',
                 p.proowner::regrole, 'search_path', ${searchPath}, (select proname from pg_proc where oid = l.lanvalidator), p.oid)`;
}
