import { setTimeout as sleep } from "node:timers/promises";
import { ConnectionLost, type Failure, Interruption, problemOf } from "../../errors.js";
import { formatDuration } from "../../plan/quantities.js";
import { passes, Setbacks } from "../../postgres/connect/retry.js";
import { classify } from "../../postgres/connect/sqlstate.js";
import { forgetJobs } from "../../state/controls.js";
import { admitOnlooker } from "../../state/onlookers.js";
import { lockRunner, requireTwoDatabases } from "../../state/runner-lock.js";
import { hasSealed } from "../../lifecycle/stage.js";
import { lastResort, say, sentence } from "../../words.js";
import { type Freeze, withFreeze } from "../freeze.js";
import { type Invocation, Migration } from "../migration.js";
import { openServer } from "./connect.js";
import { forgetFullDisk, noteFullDisk } from "./full-disk.js";
import { loadMigration } from "./load.js";
import { monitor } from "./monitor.js";
import { requireSameServers } from "./replaced-servers.js";
import { upgradeState } from "./upgrade.js";

export interface Access {
  /** Keeps other runners out. */
  exclusive: boolean;
  /** The source's half of the migration may be gone already. */
  removing?: boolean;
  /** A member of `pg_monitor` may run it. */
  onlookers?: boolean;
  /** Ctrl-C leaves the freeze in force, for the next command. */
  keepsFreeze?: boolean;
  /** Emits progress while it runs. */
  monitored?: boolean;
  /** Says whether a connection was lost because another command has ended the work. It is then not tried again. */
  hasEnded?: () => Promise<boolean>;
}

interface Attempts {
  attempts: number;
  connectedAt: number;
  /** How long the last one waited for a target that had gone silent. */
  silentFor: number;
}

/** How long the target may be silent inside the freeze. Being sure of that takes twice as long, which leaves time for one more try. */
function hasteOf({ plan }: Invocation): number {
  return plan.wait.writers / 4;
}

/**
 * Runs a command's work. Every step can be run again, so after a lost connection the work simply starts over, on new
 * connections. Only a first connection that fails is reported at once: that is a mistake, not an outage.
 */
export function withMigration<Result>(
  invocation: Invocation,
  access: Access,
  work: (migration: Migration) => Promise<Result>,
): Promise<Result> {
  return withFreeze(invocation, access, (freeze) => reconnecting(invocation, { ...access, freeze }, work)).catch(
    async (error: unknown) => {
      if (access.monitored) await noteFullDisk(invocation, error);
      throw error;
    },
  );
}

async function reconnecting<Result>(
  invocation: Invocation,
  access: Access & { freeze: Freeze },
  work: (migration: Migration) => Promise<Result>,
): Promise<Result> {
  const limit = invocation.plan.wait.reconnect;
  const progress: Attempts = { connectedAt: 0, attempts: 0, silentFor: 0 };
  const setbacks = new Setbacks("connection", limit);
  for (let lostAt = 0; ;) {
    try {
      return await attempt(invocation, access, work, progress);
    } catch (error) {
      const workedFor = Date.now() - progress.connectedAt;
      if (progress.connectedAt > setbacks.since && workedFor > Math.min(limit, 60_000)) setbacks.forget();
      if (progress.connectedAt > lostAt) lostAt = Date.now() - progress.silentFor;
      if (!passes.connection(error) || progress.connectedAt === 0 || (await access.hasEnded?.())) throw error;
      if (invocation.peers?.isInStep) throw error;
      reconnect(invocation, setbacks, error);
      await access.freeze.outlast(Date.now() - lostAt + setbacks.pause + hasteOf(invocation));
      await sleep(setbacks.pause, undefined, { signal: access.freeze.signal }).catch(() => undefined);
    }
  }
}

/** Says that the work is tried again, or throws if it has been for long enough. */
export function reconnect({ plan, emit }: Invocation, setbacks: Setbacks, error: Failure): void {
  if (!setbacks.bear())
    throw error.advising(
      `Gave up after ${formatDuration(plan.wait.reconnect)} (wait.reconnect). Nothing is lost. When the server is back, run the same command again.`,
    );
  const message = say`${sentence(error.problem)} Trying again for up to ${formatDuration(setbacks.timeLeft)}.`;
  emit({ type: "warning", code: "reconnecting", message });
}

async function attempt<Result>(
  invocation: Invocation,
  access: Access & { freeze: Freeze },
  work: (migration: Migration) => Promise<Result>,
  progress: Attempts,
): Promise<Result> {
  const first = openServer(invocation, "source");
  const servers = { source: first, target: invocation.lacksTarget ? first : openServer(invocation, "target") };
  const close = (reason?: Error): void => Object.values(servers).forEach((server) => server.close(reason));
  let migration: Migration | undefined;
  const interrupt = (): void => close(interruption(invocation, access.monitored ? migration : undefined));
  const { signal } = access.freeze;
  servers.target.haste = () => (access.freeze.isHeld ? hasteOf(invocation) : Infinity);
  signal.addEventListener("abort", interrupt);
  try {
    if (signal.aborted) throw interruption(invocation);
    const [source, other] = await Promise.all([
      first.connect("main"),
      servers.target !== first && servers.target.connect("main"),
    ]);
    const target = other || source;
    progress.connectedAt = Date.now();
    if (progress.attempts++ > 0) {
      await Promise.all([servers.source.endStrays(source), servers.target.endStrays(target)]);
      invocation.emit({ type: "note", code: "reconnected", message: "Connected again." });
    }
    // The runner's locks go with these two connections, so nothing may go on without them.
    for (const { client, side } of [source, target])
      client.on("error", (error) => close(new ConnectionLost("connection-lost", problemOf(classify(side, error)))));

    if (access.onlookers) [source, target].forEach(admitOnlooker);
    migration = new Migration(invocation, servers, { source, target }, access.freeze);
    if (other) await requireTwoDatabases(migration);
    if (!access.exclusive) await migration.locate(access);
    if (access.exclusive) await becomeRunner(migration, access.removing);
    else await loadMigration(migration, { removing: access.removing });
    if (invocation.setsJobs && access.monitored && migration.stored && progress.attempts === 1)
      await forgetJobs(target);
    if (access.monitored) {
      await forgetFullDisk(migration);
      void monitor(migration);
    }
    const result = await work(migration);
    await migration.settle();
    await migration.stopIntake();
    return result;
  } catch (error) {
    throw servers.source.signal.aborted ? servers.source.signal.reason : error;
  } finally {
    progress.silentFor = servers.target.silentFor;
    signal.removeEventListener("abort", interrupt);
    close();
  }
}

/** Keeps other runners out, on the source too: one with another target, or an `abort` with none. */
export async function becomeRunner(migration: Migration, removing = false): Promise<void> {
  await migration.locate({ removing, claims: true });
  for (const side of [migration.target, migration.source]) await lockRunner(side);
  await loadMigration(migration, { removing, runner: true });
  if (migration.facts.guard === "open") migration.freeze.noteEnd();
  if (!removing) {
    await upgradeState(migration);
    await requireSameServers(migration);
  }
  for (const feature of migration.features.all) await feature.takeOver?.(migration, { removing });
}

/** A rehearsal says itself what it has left. */
function interruption({ scratch }: Invocation, migration?: Migration): Interruption {
  if (scratch !== undefined) return new Interruption("interrupted", "Stopped.");
  const hasSlot = migration?.notes && migration.stored?.back === false && !hasSealed(migration.facts);
  return new Interruption(
    "interrupted",
    "Stopped. What is finished is kept. To go on, run the same command again.",
    hasSlot ? say`Until then, a slot keeps the source's WAL. To give up, and free that: ${lastResort("abort")}` : "",
  );
}
