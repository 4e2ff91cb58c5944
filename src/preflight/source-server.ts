import { Failure, KEEP_FOLLOWING } from "../errors.js";
import { formatDuration, formatSize, listed } from "../plan/quantities.js";
import { explainFewerJobs } from "../plan/sizing.js";
import type { Connection } from "../postgres/connect/connection.js";
import { CONNECTIONS_BESIDE_JOBS, readRoom, type Room } from "../postgres/connect/room.js";
import type { Server } from "../postgres/connect/server.js";
import { describeActivity } from "../postgres/locks/locks.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { arrayLiteral } from "../postgres/sql/identifiers.js";
import { canDecode, findSynchronousWildcard, openTransactions } from "../postgres/wal/slots.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { nameOf, say, SOURCE, type Text } from "../words.js";
import { findProvider, type Provider } from "./providers.js";

/** One for the migration, and one that gives a snapshot its position. */
const SLOTS = 2;
const NEWEST = 19;

export interface ServerFacts {
  role: string;
  database: string;
  superuser: boolean;
  standby: boolean;
  mayCreate: boolean;
  room: Room;
  provider: Provider | undefined;
}

export async function readServerFacts(connection: Connection): Promise<ServerFacts> {
  const facts = await connection.row<ServerFacts>(`
    select quote_ident(current_user) as role, quote_ident(current_database()) as database, rolsuper as superuser,
           pg_is_in_recovery() as standby, has_database_privilege(current_database(), 'create') as "mayCreate"
    from pg_roles r where rolname = current_user`);
  return { ...facts, room: await readRoom(connection, { planning: true }), provider: await findProvider(connection) };
}

/** What either server needs. */
export function checkServer({ side, version }: Server, facts: ServerFacts, jobs: number): Finding[] {
  const major = majorOf({ version });
  return those(
    major < 13 &&
      blocker(
        "version",
        say`The ${nameOf(side)} is PostgreSQL ${major}; rcdml needs 13 or later.`,
        "Use a supported version.",
      ),
    major > NEWEST &&
      warning(
        "version",
        say`The ${nameOf(side)} is PostgreSQL ${major}, and this rcdml was tested up to ${NEWEST}.`,
        "Upgrade rcdml, or rehearse first.",
      ),
    facts.standby &&
      blocker("wrong-server", say`The ${nameOf(side)} is a standby.`, "Give the address of the primary."),
    !facts.mayCreate &&
      blocker(
        "privilege",
        say`${facts.role} may not create schemas on the ${nameOf(side)}.`,
        say`On the ${nameOf(side)}: grant create on database ${facts.database} to ${facts.role};`,
      ),
    checkRoom(facts.room, jobs),
  );
}

export function checkRoom(room: Room, jobs: number): Finding | undefined {
  const { server, free } = room;
  if (free <= CONNECTIONS_BESIDE_JOBS)
    return blocker(
      "connection-limit",
      say`The ${nameOf(server)} has ${Math.max(0, free)} connections to spare, and even one job needs ${CONNECTIONS_BESIDE_JOBS + 1}.`,
      "Raise max_connections there, or the connection limit of the database or the role.",
    );
  const { problem, fix } = explainFewerJobs(room, jobs);
  return room.jobs < jobs ? warning("connection-limit", problem, fix) : undefined;
}

interface ReplicationFacts {
  walLevel: string;
  slots: number;
  freeSlots: number;
  senders: number;
  freeSenders: number;
  slotTaken: boolean;
  publicationTaken: boolean;
  idleSeconds: number | null;
  keepMegabytes: number;
}

/** What the source needs in order to give a slot and snapshots. `started`: the migration's own slot may be there already. */
export async function checkReplication(
  server: Server,
  source: Connection,
  facts: ServerFacts,
  name: string,
  started: boolean,
): Promise<Finding[]> {
  const found = await source.row<ReplicationFacts>(
    `select current_setting('wal_level') as "walLevel", slots, senders,
            slots - (select count(*) from pg_replication_slots where not ($2 and slot_name = $1)) as "freeSlots",
            senders - (select count(*) from pg_stat_replication where application_name not like 'rcdml %') as "freeSenders",
            exists (select from pg_replication_slots where slot_name = $1) as "slotTaken",
            exists (select from pg_publication where pubname = $1) as "publicationTaken",
            (select setting::int from pg_settings where name = 'idle_replication_slot_timeout') as "idleSeconds",
            (select setting::int from pg_settings where name = 'max_slot_wal_keep_size') as "keepMegabytes"
     from (select current_setting('max_replication_slots')::int as slots, current_setting('max_wal_senders')::int as senders) limits`,
    [name, started],
  );
  const { provider } = facts;
  const restart = (setting: string): Text =>
    provider
      ? say`For the ${SOURCE}, set ${setting} in ${provider.settings}, then restart it.`
      : say`On the ${SOURCE}: alter system set ${setting}; then restart it.`;
  const wildcard = await findSynchronousWildcard(source);
  const refused = found.freeSenders > 0 ? await tryReplication(server) : undefined;
  return those(
    !canDecode(found.walLevel, server.version) &&
      blocker(
        "wal-level",
        say`The ${SOURCE}'s wal_level is ${found.walLevel}, and it must be logical.`,
        provider?.logical ?? restart("wal_level = logical"),
      ),
    found.freeSlots < SLOTS &&
      blocker(
        "slot-limit",
        say`The ${SOURCE} has ${found.freeSlots} free replication slots, and ${SLOTS} are needed.`,
        restart(`max_replication_slots = ${found.slots - found.freeSlots + SLOTS}`),
      ),
    found.freeSenders < SLOTS &&
      blocker(
        "slot-limit",
        say`The ${SOURCE} has ${found.freeSenders} free WAL senders, and ${SLOTS} are needed.`,
        restart(`max_wal_senders = ${found.senders - found.freeSenders + SLOTS}`),
      ),
    refused !== undefined &&
      blocker(
        "privilege",
        say`${facts.role} may not replicate from the ${SOURCE}: ${refused}`,
        say`On the ${SOURCE}: ${provider?.replication(facts.role) ?? `alter role ${facts.role} replication;`}`,
      ),
    !started &&
      (found.slotTaken || found.publicationTaken) &&
      blocker(
        "slot-exists",
        say`The ${SOURCE} already has a ${found.slotTaken ? "slot" : "publication"} named ${name}.`,
        "Choose another name in the plan.",
      ),
    wildcard && blocker("synchronous-wildcard", wildcard.problem, wildcard.fix),
    !!found.idleSeconds &&
      warning(
        "slot-at-risk",
        say`The ${SOURCE} drops a slot that nothing has read for ${formatDuration(found.idleSeconds * 1000)} (idle_replication_slot_timeout).`,
        say`${KEEP_FOLLOWING} between the phases, or set it to 0 for the move.`,
      ),
    checkMinorRelease(server.version),
    found.keepMegabytes >= 0 &&
      warning(
        "slot-at-risk",
        say`The ${SOURCE} drops a slot that falls ${formatSize(found.keepMegabytes * 2 ** 20)} behind (max_slot_wal_keep_size).`,
        say`${KEEP_FOLLOWING} between the phases, and watch rcdml status.`,
      ),
  );
}

/**
 * For each major version, the minor release of August 2025. That of May stopped a slot from missing changes that were made
 * beside DDL, and could itself make decoding fail for good with "invalid memory alloc request size".
 */
const SOUND_DECODING: Record<number, number> = { 13: 22, 14: 19, 15: 14, 16: 10, 17: 6 };

export function checkMinorRelease(version: number): Finding | false {
  const [major, minor] = [majorOf({ version }), version % 10_000];
  const sound = SOUND_DECODING[major] ?? 0;
  return (
    minor < sound &&
    warning(
      "version",
      say`The ${SOURCE} is PostgreSQL ${major}.${minor}, whose logical decoding has known faults: beside DDL, a slot can miss changes or fail for good.`,
      `Install ${major}.${sound} or later. If you cannot, run no DDL during the move, and do not skip verify.`,
    )
  );
}

async function tryReplication(server: Server): Promise<string | undefined> {
  try {
    await server.withConnection("slot", () => Promise.resolve(), { replication: true });
    return undefined;
  } catch (error) {
    if (!(error instanceof Failure) || server.signal.aborted) throw error;
    return error.cause instanceof Error ? error.cause.message : error.message;
  }
}

/** One that has outlasted our patience is not about to end. */
export async function checkOpenTransactions(source: Connection, patience: number): Promise<Finding[]> {
  return (await openTransactions(source))
    .filter(({ pid, seconds }) => seconds >= 1 || pid === null)
    .slice(0, 10)
    .map((open) =>
      (open.seconds * 1000 >= patience ? blocker : warning)(
        "long-transaction",
        say`An open transaction on the ${SOURCE} would hold up the slot: ${describeActivity(open)}.`,
        open.pid === null
          ? `Commit it or roll it back, as in: rollback prepared '${open.name.replaceAll("'", "''")}';`
          : `Let it end, or: select pg_terminate_backend(${open.pid});`,
      ),
    );
}

/** The guard is a statement trigger, and a subscription's apply worker fires none. */
export async function checkSubscriptions(source: Connection, tables: number[]): Promise<Finding[]> {
  // On 13, only a superuser may read pg_subscription.oid.
  const query = `select quote_ident(subname) as name, array_agg(srrelid::regclass::text) as tables
     from pg_subscription
     join (select distinct subid, subname from pg_stat_subscription) ids using (subname)
     join pg_subscription_rel on srsubid = subid
     where subenabled and srrelid = any (${arrayLiteral(tables)}::oid[]) and subdbid = (select oid from pg_database where datname = current_database())
     group by subname`;
  const found = await source.planned(query, (plan) =>
    source.rows<{ name: string; tables: string[] }>(`execute ${plan}`),
  );
  return found.map(({ name, tables }) =>
    blocker(
      "subscription",
      say`The subscription ${name} writes to ${listed(tables)} on the ${SOURCE}, and no freeze can stop it.`,
      say`On the ${SOURCE}: alter subscription ${name} disable; or exclude its tables.`,
    ),
  );
}
