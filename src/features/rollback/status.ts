import { slotWarnings, unreadWarnings } from "../../changes/slot-health.js";
import { DIFFERS, findObstacles } from "../../migration/check.js";
import type { Using } from "../../migration/migration.js";
import type { Summary } from "../../migration/summary.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { readSlot } from "../../postgres/wal/slots.js";
import type { Finding } from "../../report/finding.js";
import { type Lag, readLag } from "../../state/progress.js";
import { needsRepair } from "../../state/record.js";
import { eitherSide } from "../../verify/result.js";
import { say, turned } from "../../words.js";
import { reverseOf } from "./reverse.js";

export interface RollbackStatus {
  /** The name of its slot, and whether that is being read. */
  slot: string;
  active: boolean;
  /** WAL that its slot holds on the target. */
  retainedBytes: number;
  /** How far the old source is behind the target. */
  lag: Lag;
  /** A rollback has frozen the target, until then. */
  frozenUntil: string | null;
}

export async function readRollbackStatus(
  migration: Connected & Using<"command" | "freeze">,
  { working, targetFrozenUntil }: Summary,
): Promise<{ wayBack: RollbackStatus | null; verifiedAt?: number | null; obstacles: Finding[]; warnings: Finding[] }> {
  const reverse = await reverseOf(migration);
  if (!reverse.stored || !reverse.notes) return { wayBack: null, obstacles: [], warnings: [] };
  const slot = await readSlot(reverse.source, reverse.record.name);
  const worded = (findings: Finding[]): Finding[] =>
    findings.map((found) => ({
      ...found,
      problem: say`For a rollback: ${turned(found.problem)}`,
      fix: turned(found.fix),
    }));
  return {
    wayBack: {
      slot: reverse.record.name,
      active: slot?.active ?? false,
      retainedBytes: slot?.retainedBytes ?? 0,
      lag: await readLag(reverse),
      frozenUntil: targetFrozenUntil,
    },
    verifiedAt: reverse.record.verifiedAt,
    obstacles: worded(await findObstacles(reverse)),
    warnings: worded([
      ...(needsRepair(reverse.record) ? [{ ...DIFFERS, fix: eitherSide() }] : []),
      ...slotWarnings(slot),
      ...(working.length > 0 ? [] : unreadWarnings(slot, "rcdml run --follow")),
    ]),
  };
}
