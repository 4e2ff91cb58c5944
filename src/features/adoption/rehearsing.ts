import { setTimeout as sleep } from "node:timers/promises";
import { attend, jobOf } from "../../cutover/plan-commands.js";
import { Interruption, UsageError } from "../../errors.js";
import type { Invocation } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { describeAddress } from "../../postgres/connect/address.js";
import { Unreachable } from "../../postgres/connect/server.js";
import { Shell } from "../../processes/shell.js";
import { render, type Text } from "../../words.js";
import { findUnfitCopy } from "./check.js";
import { reserve } from "./reserve.js";

/** For a rehearsal. `how` is the command that makes the copy; without one, the operator does that meanwhile. */
export async function reserveAndAwaitCopy(invocation: Invocation, how: true | string): Promise<void> {
  const { addresses, plan, emit, signal } = invocation;
  const lacksTarget = new UsageError("usage", "There is no copy yet.");
  await withMigration({ ...invocation, lacksTarget }, { exclusive: true, removing: true }, reserve);
  emit({ type: "step", step: "rehearse.copy" });
  if (how !== true) {
    const shell = new Shell(jobOf(how, plan, addresses.target, false));
    signal.addEventListener("abort", () => shell.stop());
    const failure = await attend("--adopt", shell, invocation);
    if (failure) throw failure;
    return;
  }

  const findObstacle = (): Promise<Text | undefined> =>
    withMigration(
      invocation,
      { exclusive: false },
      async (migration) => (await findUnfitCopy(migration))[0]?.problem,
    ).catch((error: unknown) => {
      if (!(error instanceof Unreachable) || error.side !== "target") throw error;
      return error.problem;
    });
  for (let obstacle, told; (obstacle = await findObstacle()); told = render(obstacle)) {
    const message = `The source is reserved. Make a copy now, at ${describeAddress(addresses.target)}. ${render(obstacle)}`;
    if (render(obstacle) !== told) emit({ type: "waiting", goal: "copy", message });
    await sleep(1000, undefined, { signal }).catch(() => {
      throw new Interruption("interrupted", "Stopped.");
    });
  }
}
