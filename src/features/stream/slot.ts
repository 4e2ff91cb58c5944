import { neededIdentity } from "../../catalog/identity.js";
import { asFailure, Failure, Interruption, Refusal, refusal } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Server } from "../../postgres/connect/server.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import {
  canDecode,
  createSlot,
  describeInvalidation,
  readSlot,
  requireNoSynchronousWildcard,
  type Slot,
  whenSlotIsFree,
} from "../../postgres/wal/slots.js";
import { isStandby } from "../../postgres/wal/timeline.js";
import { explainPluginFailure } from "../../preflight/plugin.js";
import { requireNoBlockers, those } from "../../report/finding.js";
import { readMigrationTraces } from "../../state/stream-notes.js";
import { rcdml, say, unchanged } from "../../words.js";
import { chooseStreamed, publish, unpublish } from "./publication.js";
import type { StreamRequest } from "./request.js";

export interface Creation {
  slot: string;
  plugin: string;
  created: boolean;
  position: string | null;
  /** The tables of the publication that was made, if one was. */
  tables: string[] | null;
}

/** Ctrl-C closes its connections until `work` calls `takeOver`, after which `work` has to look to that itself. */
export async function withSource<Result>(
  { address, wait, signal }: StreamRequest,
  work: (server: Server, source: Connection, takeOver: () => void) => Promise<Result>,
): Promise<Result> {
  const server = new Server("source", address, wait.silence);
  const interrupt = (): void =>
    server.close(new Interruption("interrupted", "Stopped. To go on, run the same command again."));
  const takeOver = (): void => signal.removeEventListener("abort", interrupt);
  signal.addEventListener("abort", interrupt);
  try {
    if (signal.aborted) interrupt();
    return await work(server, await server.connect("stream"), takeOver);
  } finally {
    takeOver();
    server.close();
  }
}

export function createStreamSlot(request: StreamRequest, { ifNotExists = false, twoPhase = false }): Promise<Creation> {
  const { slot, plugin = "pgoutput", options, emit } = request;
  return withSource(request, async (server, source) => {
    await requireNoMigration(source, slot);
    const found = await readSlot(source, slot);
    if (found && !ifNotExists)
      throw refusal(
        "slot-exists",
        `The source already has a slot named ${slot}.`,
        `To use it, leave out --create-slot or add --if-not-exists.`,
      );
    if (found) {
      if (request.plugin && found.plugin !== plugin)
        emit({
          type: "warning",
          code: "plugin",
          message: `The slot ${slot} exists, and its plugin is ${found.plugin}.`,
        });
      if (twoPhase && !found.twoPhase)
        emit({
          type: "warning",
          code: "slot-exists",
          message: `The slot ${slot} exists, and was made without --two-phase.`,
        });
      return { slot, plugin: found.plugin, created: false, position: positionOf(found), tables: null };
    }

    if (twoPhase && server.version < 15_00_00)
      throw refusal(
        "version",
        "--two-phase needs PostgreSQL 15 or later on the source.",
        "Leave it out. A prepared transaction then comes when it commits, like any other.",
      );
    await requireRoom(source);
    await requireNoSynchronousWildcard(source);
    const own = plugin === "pgoutput" && !("publication_names" in options);
    if (own && (await isStandby(source)))
      throw refusal(
        "wrong-server",
        "The source is a standby, where no publication can be made.",
        "Make one on its primary, and name it with: --option publication_names=NAME",
      );
    // A killed run may have left a publication with no slot.
    await unpublish(source, request);
    try {
      const tables = own ? (await publish(source, server.version, request)).map(({ label }) => label) : null;
      if (plugin === "wal2json") await warnOfNoIdentity(source, request);
      const position = formatLsn(await createSlot(server, slot, plugin, request.wait.transactions, { twoPhase }));
      return { slot, plugin, created: true, position, tables };
    } catch (error) {
      const left = say`To remove what was made so far: ${rcdml("stream", "--slot", slot, "--drop-slot")}`;
      if (!(await undo(source, request))) throw asFailure(error).advising(left);
      requireNoBlockers(those(await explainPluginFailure(server, source, plugin, error)));
      throw error;
    }
  });
}

/** Returns whether it could. Another run may have made the slot meanwhile, and the publication is then that one's. */
async function undo(source: Connection, request: StreamRequest): Promise<boolean> {
  try {
    if (!(await readSlot(source, request.slot))) await unpublish(source, request);
    return true;
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return false;
  }
}

export function dropStreamSlot(request: StreamRequest): Promise<{ slot: string; publication: boolean }> {
  const { slot } = request;
  return withSource(request, async (_, source) => {
    await requireNoMigration(source, slot);
    const found = await waitUntilFree(source, slot);
    if (found) await source.run("select pg_drop_replication_slot($1)", [slot]);
    const publication = await unpublish(source, request);
    if (!found && !publication) throw await noSuchSlot(source, slot);
    return { slot, publication };
  });
}

/** The slot, once it can be read. A peek reads a copy of it, so that one may be in use, and a migration's. */
export async function findSlot(source: Connection, { slot, peek }: StreamRequest): Promise<Slot & { confirmed: Lsn }> {
  if (peek) await requireRoom(source);
  else await requireNoMigration(source, slot);
  const found = await (peek ? readSlot(source, slot) : waitUntilFree(source, slot));
  if (!found || found.confirmed === null) throw await noSuchSlot(source, slot);
  if (found.invalidated)
    throw new Refusal("slot-lost", describeInvalidation(slot, found), "Drop it with --drop-slot, and make a new one.");
  return { ...found, confirmed: found.confirmed };
}

function positionOf({ confirmed }: Slot): string | null {
  return confirmed === null ? null : formatLsn(confirmed);
}

async function requireNoMigration(source: Connection, slot: string): Promise<void> {
  if (!(await readMigrationTraces(source)).some(({ name }) => name === slot)) return;
  throw refusal(
    "other-migration",
    `The slot ${slot} is a migration's, which would lose whatever was taken from it.`,
    say`To see its waiting changes: ${rcdml("stream", "--slot", slot, "--peek")}`,
  );
}

function waitUntilFree(source: Connection, name: string): Promise<Slot | undefined> {
  const advice = unchanged("Stop that reader, or look over its shoulder with --peek.");
  return whenSlotIsFree(source, name, { advice }, (slot) => slot);
}

async function noSuchSlot(source: Connection, name: string): Promise<Refusal> {
  const slots = await source.values<string>(
    `select case database when current_database() then slot_name::text else format('%s (in the database %s)', slot_name, database) end
     from pg_replication_slots where slot_type = 'logical' and not temporary order by slot_name <> $1, slot_name`,
    [name],
  );
  return new Refusal(
    "no-slot",
    `This database has no slot named ${name}. ${slots.length > 0 ? `The source has: ${listed(slots, 10)}.` : "The source has none."}`,
    say`To make it: ${rcdml("stream", "--slot", name, "--create-slot")}`,
  );
}

async function requireRoom(source: Connection): Promise<void> {
  const { level, version, slots, used } = await source.row<{
    level: string;
    version: number;
    slots: number;
    used: number;
  }>(`
    select current_setting('wal_level') as level, current_setting('server_version_num')::int as version,
           current_setting('max_replication_slots')::int as slots, count(*) as used
    from pg_replication_slots`);
  if (!canDecode(level, version))
    throw new Refusal(
      "wal-level",
      `The source's wal_level is ${level}, and it must be logical.`,
      "On the source: alter system set wal_level = logical; then restart it.",
    );
  if (used >= slots)
    throw new Refusal(
      "slot-limit",
      "The source has no free replication slot, and one is needed.",
      `Drop one, or raise max_replication_slots above ${slots} and restart it.`,
    );
}

async function warnOfNoIdentity(source: Connection, request: StreamRequest): Promise<void> {
  const lacking = (await chooseStreamed(source, request)).filter(neededIdentity).map(({ label }) => label);
  if (lacking.length === 0) return;
  request.emit({
    type: "warning",
    code: "not-streamed",
    message:
      `wal2json leaves out the updates and deletes of a table with no replica identity: ${listed(lacking, 10)}. ` +
      `Before there are any, run: alter table … replica identity full`,
  });
}
