import type { PassResult } from "../apply/pass.js";
import { mergeUpTo, requireSameSchemaAt } from "../migration/syncing/catch-up.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import type { Cutover } from "./cutover.js";
import type { Frozen, Work } from "./participant.js";
import type { Proof } from "./proof.js";

// The cutover of `run`, of `rollback` and of `rehearse`: ready, freeze, drain, prove, seal, switch.
export { prove } from "./proof.js";

/** Writes go on. */
export async function ready(cutover: Cutover, { staysFrozen = false } = {}): Promise<void> {
  const { fence, participants } = await cutover.readAnew();
  await participants.check();
  await cutover.clearingTheWay(() => fence.install());
  await participants.each("ready");
  await cutover.caughtUpAround(async () => {
    await participants.each("beforeFreeze");
    await fence.waitForWriters();
    await cutover.takeSlot({ staysFrozen });
  });
}

/** The pause begins. Every write that the application will make to the source lies before the marker that this returns. */
export async function freeze(cutover: Cutover): Promise<Frozen> {
  const { fence, participants } = await cutover.read();
  const frozen = await fence.freeze(() => participants.hold());
  await requireSameSchemaAt(cutover.migration, frozen.marker);
  return frozen;
}

export function drain({ migration }: Cutover, marker: Lsn): Promise<PassResult> {
  return mergeUpTo(migration, marker, { last: true });
}

/** The point of no return. Returns what the target still needs. */
export async function seal(cutover: Cutover, proof: Proof): Promise<Work> {
  const { fence, participants } = await cutover.read();
  const [, finishTarget] = await Promise.all([fence.seal(proof), participants.sealed()]);
  return finishTarget;
}

/** The pause ends, whether or not the target could be finished. */
export async function switchOver(cutover: Cutover, finishTarget: Work): Promise<void> {
  await cutover.despiteFailures(
    finishTarget,
    () => cutover.features.each("switch"),
    () => cutover.doChores(),
  );
}
