import type { Migration } from "../phases/migration.js";
import { type Verification, verify } from "../phases/verify.js";
import { lockRunner, unlockRunner } from "../state/runner-lock.js";

/** Keeps other runners out only until both snapshots are taken, and not for the hours that comparing may take. */
export function verifyBesideOthers(migration: Migration): Promise<Verification> {
  return verify(migration, {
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
}
