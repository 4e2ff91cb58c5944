import type { Migration } from "../phases/migration.js";
import { type Verification, verify } from "../phases/verify.js";
import { lockRunner, unlockRunner } from "../state/runner-lock.js";

/** Keeps other runners out only until both snapshots are taken, and not for the hours that comparing may take. */
export async function verifyBesideOthers(migration: Migration): Promise<Verification> {
  const found = await verify(migration, {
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
  return migration.command.back ? turnedRound(found) : found;
}

/** The way back's comparison, with the two sides as the operator calls them. */
function turnedRound(found: Verification): Verification {
  const opposite = { missing: "extra", extra: "missing", different: "different" } as const;
  const tables = found.tables.map((table) => ({
    ...table,
    sourceRows: table.targetRows,
    targetRows: table.sourceRows,
    differences: table.differences.map((row) => ({ ...row, problem: opposite[row.problem] })),
  }));
  return { ...found, tables, back: true };
}
