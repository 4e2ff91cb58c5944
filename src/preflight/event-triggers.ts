import { mayCreateEventTrigger } from "../catalog/identity-trigger.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { type Server, Unreachable } from "../postgres/connect/server.js";
import { SQLSTATE } from "../postgres/connect/sqlstate.js";
import { ANY_HOME } from "../postgres/sql/home.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { nameOf, say, SOURCE, type Text } from "../words.js";

/** The event triggers that our sessions cannot keep from firing. One that fires at login does so before any setting. */
export async function checkEventTriggers(server: Server, connection: Connection): Promise<Finding[]> {
  const { side } = connection;
  const firing = await connection.rows<{ name: string; login: boolean }>(`
    select quote_ident(evtname) as name, evtevent = 'login' as login from pg_event_trigger e
    where case when evtevent = 'login' then evtenabled in ('O', 'A')
               else current_setting('event_triggers', true) is distinct from 'off'
                    and evtenabled in ('A', case current_setting('session_replication_role') when 'replica' then 'R' else 'O' end) end
      and evtname !~ '^${ANY_HOME}_identities$' and not exists (select from pg_depend where classid = e.tableoid and objid = e.oid and deptype = 'e')
    order by 1`);
  const named = (login: boolean): string[] => firing.filter((each) => each.login === login).map(({ name }) => name);
  const [atLogin, atDdl] = [named(true), named(false)];
  const disable = (names: string[]): Text =>
    say`On the ${nameOf(side)}, until the move is over: ${names.map((name) => `alter event trigger ${name} disable;`).join(" ")}`;
  const writes = atLogin.length > 0 && (await writesAtLogin(server));
  return those(
    writes &&
      blocker(
        "event-trigger",
        say`The ${nameOf(side)}'s login trigger ${listed(atLogin)} writes to a table. ${
          side === "source"
            ? "A freeze would refuse that, and lock everyone out."
            : say`It would add rows that the ${SOURCE} does not have.`
        }`,
        disable(atLogin),
      ),
    atLogin.length > 0 &&
      !writes &&
      side === "source" &&
      warning(
        "event-trigger",
        say`If the ${SOURCE}'s login trigger ${listed(atLogin)} writes to a table for some roles, they cannot log in from the freeze on.`,
        disable(atLogin),
      ),
    atDdl.length > 0 &&
      warning(
        "event-trigger",
        say`The ${nameOf(side)}'s event trigger ${listed(atDdl)} will fire on rcdml's own DDL, since this role cannot silence it.`,
        say`That is harmless if it only logs. If it forbids DDL: ${disable(atDdl)}`,
      ),
  );
}

/** For a side whose tables will be published. */
export async function checkIdentityTrigger(connection: Connection): Promise<Finding[]> {
  const { side } = connection;
  return those(
    !(await mayCreateEventTrigger(connection)) &&
      warning(
        "event-trigger",
        say`This role may not create an event trigger on the ${nameOf(side)}. So a deploy there that drops a primary key, and updates or deletes from that table straight away, will fail${side === "target" ? " while a rollback is possible" : ""}.`,
        "Begin such a deploy with: alter table … replica identity full; and once the new key is there: alter table … replica identity default; For a partitioned table, alter each partition.",
      ),
  );
}

async function writesAtLogin(server: Server): Promise<boolean> {
  try {
    return await server.withConnection("probe", () => Promise.resolve(false), { readOnly: true });
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    if ((error.cause as { code?: string }).code === SQLSTATE.readOnlyTransaction) return true;
    throw error;
  }
}
