import type { Cutover } from "./cutover.js";

/** That the target has all that the frozen source has. The seal takes one, and only `prove` can make one. */
class Proof {
  /** With a private member, no other object passes for one. */
  declare private readonly proved: true;

  /** It holds only for the freeze that has this deadline. */
  constructor(readonly deadline: number) {}
}
export type { Proof };

/** Brings over what the WAL does not carry, and shows that nothing got past the freeze. */
export async function prove(cutover: Cutover): Promise<Proof> {
  const { migration, keep } = cutover;
  const { fence, participants } = await cutover.read();
  migration.intake.follow();
  cutover.step("go-live.carry");
  let { marker, found: due } = await fence.look(() => participants.look());
  while (due.length > 0) {
    // If we are killed from here on, the target is no longer as it was before the freeze.
    await keep({ ahead: undefined });
    await migration.settle();
    for (const carry of due) await carry();
    ({ marker, found: due } = await fence.look(() => participants.look()));
  }

  cutover.step("go-live.prove");
  await participants.each("prove");
  // This opens the target's guard. It shares a round trip with the rest of the proof, so it is undone if that fails.
  await keep({ carried: true });
  try {
    await fence.requireHeld(marker);
    await migration.settle();
  } catch (error) {
    await cutover.closeTarget();
    throw error;
  }
  return new Proof(migration.record.downtime?.deadline ?? 0);
}
