import type { Cutover } from "../cutover/cutover.js";
import { prove } from "../cutover/proof.js";
import { seal, switchOver } from "../cutover/steps.js";
import { clockOf, type TimedFreeze } from "../lifecycle/facts.js";
import { admits } from "../lifecycle/rules.js";
import { noteExpiry } from "../migration/freeze.js";

/** Proves that the target has everything, seals the source and switches traffic. */
export async function goLive(cutover: Cutover): Promise<void> {
  const { migration } = cutover;
  const stage = await noteExpiry(migration);
  admits("go-live", stage);
  if (stage.is !== "frozen") await migration.freeze.noteSeal();
  if (stage.is === "live") return switchOver(cutover, () => Promise.resolve());

  const began = migration.begin("go-live");
  if (stage.is === "frozen") migration.freeze.takeOver();
  const proof = stage.is === "frozen" ? await prove(cutover) : undefined;
  if (proof) await migration.freeze.awaitPeers(migration, proof);
  const [finishTarget, liveXid] = await Promise.all([
    proof ? seal(cutover, proof) : async () => (await (await cutover.read()).participants.sealed())(),
    migration.target.value<string>("select pg_snapshot_xmax(pg_current_snapshot())::text"),
  ]);
  await switchOver(cutover, async () => {
    migration.step("go-live.record");
    await finishTarget();
    const now = clockOf(migration.reading.freeze as TimedFreeze);
    const pauseMs = Math.round(now - (migration.record.downtime?.frozenAt ?? now));
    await migration.finish("go-live", began, { liveXid, pauseMs });
  });
}
