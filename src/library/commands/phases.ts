import { Cutover } from "../../cutover/cutover.js";
import * as reserving from "../../features/adoption/reserve.js";
import { inEitherDirection } from "../../features/rollback/reverse.js";
import type { Invocation, Migration } from "../../migration/migration.js";
import { type Access, withMigration } from "../../migration/opening/open.js";
import { summarize, type Summary } from "../../migration/summary.js";
import * as copyPhase from "../../phases/bulk-copy.js";
import { freezeQuestion } from "../../phases/downtime.js";
import * as mergePhase from "../../phases/merge.js";
import { hasFinished } from "../../state/record.js";
import * as adopting from "../../workflows/adopt.js";
import { atOnce, forTables, inStep, inTurn } from "../../workflows/databases.js";
import {
  followSlot,
  keepInSync,
  keepSourceInSync,
  outlastingDeploys,
  startReplication,
} from "../../workflows/follow.js";
import * as rollingBack from "../../workflows/rollback.js";
import * as running from "../../workflows/run.js";
import { goLiveWithoutSource, type Salvaged } from "../../workflows/without-source.js";
import type { Done, Session } from "../session.js";
import type {
  BulkCopyOptions,
  CutoverOptions,
  Following,
  FollowOptions,
  GoLiveOptions,
  RollbackOptions,
  RunOptions,
} from "../types.js";

const RUNNING = { monitored: true, exclusive: true };
const FOLLOWED: Done<Following> = { result: { following: false } };

function cutoverOptions({ verify, reuseVerify, switchByHand }: RollbackOptions): running.CutoverOptions {
  return { switchByHand, verify: verify === false ? "never" : reuseVerify ? "unless it has passed" : "always" };
}

export async function run(
  session: Session,
  { until = "go-live", follow, ...options }: RunOptions,
): Promise<Done<Summary | Following>> {
  if (follow) return runAndFollow(session, options);
  return runUntil(session, { until, ...cutoverOptions(options) });
}

export function cutover(session: Session, options: CutoverOptions): Promise<Done<Summary>> {
  return runUntil(session, { until: "go-live", ...cutoverOptions({ ...options, reuseVerify: true }) });
}

/** For a command that ends with a summary, and may freeze or seal. */
async function phase<Result extends Summary>(
  session: Session,
  access: Partial<Access>,
  work: (migration: Migration) => Promise<Result>,
): Promise<Done<Result>> {
  return session.conclude(
    await inStep(session.recorded(), (each) => withMigration(each, { ...RUNNING, ...access }, work)),
  );
}

function runUntil(session: Session, options: running.RunOptions): Promise<Done<Summary>> {
  return phase(session, {}, async (migration) => {
    if (hasFinished({ phase: options.until }, "downtime") && !["frozen", "sealed"].includes(migration.facts.guard))
      migration.command.requireAnswerable(freezeQuestion(migration));
    await running.run(migration, options);
    return summarize(migration);
  });
}

async function runAndFollow(session: Session, { verify = true }: CutoverOptions): Promise<Done<Following>> {
  const all = session.recorded();
  await atOnce(all, async (invocation) => {
    const { phase, verified } = await outlastingDeploys(invocation, () =>
      withMigration(invocation, RUNNING, async (migration) => {
        await running.runUpToFreeze(migration, { compares: verify });
        await invocation.peers?.meet("copied", migration.servers.source.signal);
        return summarize(migration);
      }),
    );
    const command = session.typed(`rcdml run ${verify ? "--reuse-verify" : "--no-verify"}`);
    const message = `The target is copied${verified ? " and verified" : ""}. Leave this running.\nTo cut over, type in another terminal: ${command}`;
    if (phase === "bulk-copy") invocation.emit({ type: "note", code: "ready", message });
    await keepInSync(invocation);
    return FOLLOWED;
  });
  return turnRound(all);
}

/** A database may have joined the others in the cutover. */
async function turnRound(invocation: Invocation): Promise<Done<Following>> {
  if (!invocation.signal.aborted) await atOnce(invocation, (each) => keepSourceInSync(each).then(() => FOLLOWED));
  return FOLLOWED;
}

export async function replicate(session: Session, { follow }: FollowOptions): Promise<Done<Summary | Following>> {
  const invocation = session.recorded();
  const start = (each: Invocation): Promise<Summary> =>
    follow
      ? outlastingDeploys(each, () => startReplication(each, { stage: false }))
      : startReplication(each, { stage: true });
  const summary = await inTurn(invocation, {}, start);
  if (!follow) return session.conclude(summary);
  await atOnce(invocation, (each) => followSlot(each).then(() => FOLLOWED));
  return FOLLOWED;
}

export async function reserve(session: Session): Promise<Done<Summary>> {
  const summary = await inTurn(session.recorded("run", undefined, "unused"), {}, (each) =>
    withMigration(each, { exclusive: true, removing: true }, async (migration) => {
      await reserving.reserve(migration);
      return summarize(migration);
    }),
  );
  return session.conclude(summary);
}

export function adopt(session: Session): Promise<Done<Summary>> {
  return phase(session, {}, async (migration) => {
    await migration.inTurn(() => adopting.adopt(migration));
    return summarize(migration);
  });
}

export async function bulkCopy(
  session: Session,
  { redo, reload }: BulkCopyOptions,
): Promise<Done<Summary> & { back: boolean }> {
  let back = false;
  const copy = async (invocation: Invocation, named: string[] | undefined): Promise<Summary> => {
    const request = { reload, redo: named };
    // With a rollback, it is the old source's table that needs copying again.
    const within = named ? inEitherDirection : withMigration;
    const copied = await within(invocation, RUNNING, async (migration) => {
      await migration.inTurn(() => copyPhase.bulkCopy(migration, request));
      return migration.command.isRollback ? undefined : summarize(migration);
    });
    back ||= !copied;
    return copied ?? withMigration(invocation, { exclusive: false }, summarize);
  };
  const summary = await (redo
    ? forTables(session.recorded(), redo === true ? [] : redo, copy)
    : inStep(session.recorded(), (each) => copy(each, undefined)));
  return { ...session.conclude(summary), back };
}

export function downtime(session: Session, options: CutoverOptions): Promise<Done<Summary>> {
  return phase(session, {}, async (migration) => {
    await running.runDowntime(migration, cutoverOptions({ ...options, reuseVerify: true }));
    return summarize(migration);
  });
}

export async function merge(
  session: Session,
  { follow }: FollowOptions,
): Promise<Done<(Summary & { changes: number; final: boolean }) | Following>> {
  if (follow) {
    const invocation = session.recorded();
    await atOnce(invocation, (each) => keepInSync(each).then(() => FOLLOWED));
    return turnRound(invocation);
  }
  return phase(session, { keepsFreeze: true }, async (migration) => {
    const { changes, final } = await mergePhase.merge(new Cutover(migration));
    return { ...(await summarize(migration)), changes, final };
  });
}

export async function goLive(
  session: Session,
  options: GoLiveOptions,
): Promise<Done<Summary | Salvaged> & { repeats?: boolean }> {
  if (options.withoutSource)
    return {
      result: await inTurn(session.invocation(), { mayLackSource: true, leaderLast: true }, goLiveWithoutSource),
    };
  let repeats: boolean | undefined;
  const done = await phase(session, { keepsFreeze: true }, async (migration) => {
    repeats ??= migration.hasFinished("go-live");
    await running.runGoLive(migration, options);
    return summarize(migration);
  });
  return { ...done, repeats };
}

export async function rollback(session: Session, options: RollbackOptions): Promise<Done<Summary>> {
  const invocation = session.recorded("rollback", ["switch", "downtime", "consumers"]);
  return session.conclude(await inStep(invocation, (each) => rollingBack.rollback(each, cutoverOptions(options))));
}
