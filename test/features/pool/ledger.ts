import type { Scene } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";

/** The application's role may use its tables, and nothing more. */
export const LEDGER = {
  user: PLAIN_ROLE.user,
  roles: `${role("app", "login")} ${PLAIN_ROLE.roles}; grant pg_signal_backend to mover`,
  setup: `
    create table entry (id bigserial primary key, token text not null);
    create table counter as select 0 as total;
    create schema tenant; create table tenant.entry (token text);
    create function add(token text) returns int language sql as 'insert into entry (token) values (token) returning 1';
    create function quietly(token text) returns int language plpgsql as $$
      begin return add(token); exception when others then return 0; end $$;
    create procedure twice(token text) language plpgsql as $$
      begin perform add(token); commit; perform pg_advisory_xact_lock(7); perform add(token); end $$;
    grant usage on schema tenant to app;
    grant select, insert, update on entry, counter, tenant.entry to app; grant usage on entry_id_seq to app`,
} satisfies Scene;
