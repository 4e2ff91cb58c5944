import { Cutover } from "../../cutover/cutover.js";
import * as reserving from "../../features/adoption/reserve.js";
import { inEitherDirection } from "../../features/rollback/reverse.js";
import { withMigration } from "../../migration/opening/open.js";
import { summarize, type Summary } from "../../migration/summary.js";
import * as copyPhase from "../../phases/bulk-copy.js";
import { FREEZE_QUESTION } from "../../phases/downtime.js";
import * as mergePhase from "../../phases/merge.js";
import { hasFinished } from "../../state/record.js";
import * as adopting from "../../workflows/adopt.js";
import { followSlot, keepInSync, outlastingDeploys, startReplication } from "../../workflows/follow.js";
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

async function runUntil(session: Session, options: running.RunOptions): Promise<Done<Summary>> {
  const invocation = session.recorded();
  const summary = await withMigration(invocation, RUNNING, async (migration) => {
    if (hasFinished({ phase: options.until }, "downtime") && !["frozen", "sealed"].includes(migration.facts.guard))
      invocation.requireAnswerable(FREEZE_QUESTION);
    await running.run(migration, options);
    return summarize(migration);
  });
  return session.conclude(summary);
}

async function runAndFollow(session: Session, { verify = true }: CutoverOptions): Promise<Done<Following>> {
  const invocation = session.recorded();
  const { phase, verified } = await outlastingDeploys(invocation, () =>
    withMigration(invocation, RUNNING, async (migration) => {
      await running.runUpToFreeze(migration, { compares: verify });
      return summarize(migration);
    }),
  );
  const command = session.typed(`rcdml run ${verify ? "--reuse-verify" : "--no-verify"}`);
  const message = `The target is copied${verified ? " and verified" : ""}. Leave this running.\nTo cut over, type in another terminal: ${command}`;
  if (phase === "bulk-copy") invocation.emit({ type: "note", code: "ready", message });
  await keepInSync(invocation);
  return FOLLOWED;
}

export async function replicate(session: Session, { follow }: FollowOptions): Promise<Done<Summary | Following>> {
  const invocation = session.recorded();
  if (!follow) return session.conclude(await startReplication(invocation, { stage: true }));
  await outlastingDeploys(invocation, () => startReplication(invocation, { stage: false }));
  await followSlot(invocation);
  return FOLLOWED;
}

export async function reserve(session: Session): Promise<Done<Summary>> {
  const summary = await withMigration(
    session.recorded("run", undefined, "unused"),
    { exclusive: true, removing: true },
    async (migration) => {
      await reserving.reserve(migration);
      return summarize(migration);
    },
  );
  return session.conclude(summary);
}

export async function adopt(session: Session): Promise<Done<Summary>> {
  const summary = await withMigration(session.recorded(), RUNNING, async (migration) => {
    await adopting.adopt(migration);
    return summarize(migration);
  });
  return session.conclude(summary);
}

export async function bulkCopy(
  session: Session,
  { redo, reload }: BulkCopyOptions,
): Promise<Done<Summary> & { back: boolean }> {
  const request = { reload, redo: redo === true ? [] : redo || undefined };
  const invocation = session.recorded();
  // With a rollback, it is the old source's table that needs copying again.
  const within = request.redo ? inEitherDirection : withMigration;
  const copied = await within(invocation, RUNNING, async (migration) => {
    await copyPhase.bulkCopy(migration, request);
    return migration.command.isRollback ? undefined : summarize(migration);
  });
  const summary = copied ?? (await withMigration(invocation, { exclusive: false }, summarize));
  return { ...session.conclude(summary), back: !copied };
}

export async function downtime(session: Session, options: CutoverOptions): Promise<Done<Summary>> {
  const summary = await withMigration(session.recorded(), RUNNING, async (migration) => {
    await running.runDowntime(migration, cutoverOptions({ ...options, reuseVerify: true }));
    return summarize(migration);
  });
  return session.conclude(summary);
}

export async function merge(
  session: Session,
  { follow }: FollowOptions,
): Promise<Done<(Summary & { changes: number; final: boolean }) | Following>> {
  const invocation = session.recorded();
  if (follow) return keepInSync(invocation).then(() => FOLLOWED);
  const result = await withMigration(invocation, { ...RUNNING, keepsFreeze: true }, async (migration) => {
    const { changes, final } = await mergePhase.merge(new Cutover(migration));
    return { ...(await summarize(migration)), changes, final };
  });
  return session.conclude(result);
}

export async function goLive(
  session: Session,
  options: GoLiveOptions,
): Promise<Done<Summary | Salvaged> & { repeats?: boolean }> {
  if (options.withoutSource) return { result: await goLiveWithoutSource(session.invocation()) };
  let repeats: boolean | undefined;
  const summary = await withMigration(session.recorded(), { ...RUNNING, keepsFreeze: true }, async (migration) => {
    repeats ??= migration.hasFinished("go-live");
    await running.runGoLive(migration, options);
    return summarize(migration);
  });
  return { ...session.conclude(summary), repeats };
}

export async function rollback(session: Session, options: RollbackOptions): Promise<Done<Summary>> {
  const invocation = session.recorded("rollback", ["switch", "downtime"]);
  return session.conclude(await rollingBack.rollback(invocation, cutoverOptions(options)));
}
