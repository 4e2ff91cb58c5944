import { turnedRound } from "../features/rollback/reverse.js";
import { verify } from "../migration/comparing/verify.js";
import type { Migration } from "../migration/migration.js";
import { lockRunner, unlockRunner } from "../state/runner-lock.js";
import type { Verification } from "../verify/result.js";

/** Keeps other runners out only while snapshots are taken, and not for the hours that comparing may take. */
export async function verifyBesideOthers(migration: Migration, { afresh }: { afresh: boolean }): Promise<Verification> {
  const found = await verify(migration, {
    afresh,
    checksums: true,
    alone: async (take) => {
      await lockRunner(migration.target);
      await migration.load();
      const result = await take();
      await migration.stopIntake();
      await unlockRunner(migration.target);
      return result;
    },
  });
  return migration.command.isRollback ? turnedRound(found) : found;
}
