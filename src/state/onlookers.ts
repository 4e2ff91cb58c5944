import { Refusal } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { nameOf, say } from "../words.js";

/*
 * An onlooker is a member of pg_monitor that lacks the rights of the state's owner. It reads names, counts and positions,
 * and nothing that is taken from a row: no staged value, no key, no checksum, no job of pg_cron's, and none of the plan's SQL.
 */

/** The tables that hold more than that, each with the view that leaves it out. A view also passes the row security of staging. */
const VIEWS: Record<string, string> = {
  [`${HOME}.migration`]: `${STAGING}.seen_migration`,
  [`${HOME}.tasks`]: `${STAGING}.seen_tasks`,
  [`${HOME}.outputs`]: `${STAGING}.seen_outputs`,
  [`${STAGING}.changes`]: `${STAGING}.seen_changes`,
  [`${STAGING}.position`]: `${STAGING}.seen_position`,
};

export const OPEN_TO_ONLOOKERS = `
  create view ${STAGING}.seen_migration as
    select format, id, name, source_identity, source_address, source_life, rehearsal, back, route, way_back, phase, reloading,
           reloads, revisions, objects, catalog_token, schema_lsn, merged_lsn, merged_at, verified_lsn, verified_at, comparison,
           repairing, failed_lsn, lapsed, live_xid, switched, pause_ms, phase_ms,
           downtime - '{jobs,ahead,unchecked}'::text[] as downtime,
           selection - 'ownJobs' || jsonb_build_object('transforms', array(
             select rule - '{select,dedupe}'::text[] from jsonb_path_query(selection, '$.transforms[*]') rule)) as selection
    from ${HOME}.migration;
  create view ${STAGING}.seen_tasks as
    select stage, table_oid, weight, done, milliseconds, jsonb_build_object('share', work -> 'share') as work from ${HOME}.tasks;
  create view ${STAGING}.seen_outputs as
    select id, built, duplicates, jsonb_build_object(
             'into', definition -> 'into', 'dedupe', definition #> '{dedupe,by}',
             'rules', array(select jsonb_build_object('from', rule -> 'from') from jsonb_array_elements(definition -> 'rules') rule)
           ) as definition
    from ${HOME}.outputs;
  create view ${STAGING}.seen_changes as select relation, lsn from ${STAGING}.changes;
  create view ${STAGING}.seen_position as select lsn, seq from ${STAGING}.position;
  grant select on ${Object.values(VIEWS).join(", ")}, ${HOME}.tables, ${HOME}.rules, ${HOME}.controls, ${HOME}.journal to pg_monitor`;

const looking = new WeakSet<Connection>();
const onlookers = new WeakSet<Connection>();

/** For a command that only reads what an onlooker may. */
export function admitOnlooker(connection: Connection): void {
  looking.add(connection);
}

/** Known once the state or the notes have been read on this connection. */
export function isOnlooker(connection: Connection): boolean {
  return onlookers.has(connection);
}

/** What this connection reads that table by. */
export function readable(connection: Connection, table: string): string {
  return (isOnlooker(connection) && VIEWS[table]) || table;
}

/** For a role that lacks the rights of the `owner` of the state, or of the notes. */
export async function requireOnlooker(connection: Connection, owner: string, what: "state" | "notes"): Promise<void> {
  if (isOnlooker(connection) && what === "notes") return;
  const side = nameOf(connection.side);
  const refusal = (or = ""): Refusal =>
    new Refusal(
      "privilege",
      say`The migration's state on the ${side} belongs to another role, ${owner}.`,
      say`Connect to the ${side} as that role, then run the same command again.${or}`,
    );
  if (!looking.has(connection)) throw refusal();
  const { role, monitors, isOld } = await connection.row<{ role: string; monitors: boolean; isOld: boolean }>(`
    select quote_ident(current_user) as role, pg_has_role('pg_monitor', 'usage') as monitors,
           (select bool_and(relname <> 'seen_migration') from pg_class where relnamespace = to_regnamespace('${STAGING}')) as "isOld"`);
  if (!monitors) throw refusal(` To let this one look on, run there: grant pg_monitor to ${role};`);
  if (isOld && what === "state")
    throw refusal(
      " An earlier release made that state. Members of pg_monitor can read it once this release has worked on it.",
    );
  onlookers.add(connection);
}
