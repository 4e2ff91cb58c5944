import { slotWarnings, unreadWarnings } from "../../changes/slot-health.js";
import { peekLease } from "../../freeze/lease.js";
import { DIFFERS, findObstacles } from "../../migration/check.js";
import type { Migration } from "../../migration/migration.js";
import { deadlineOf, type Summary } from "../../migration/summary.js";
import { readSlot } from "../../postgres/slots.js";
import type { Finding } from "../../report/finding.js";
import { type Lag, readLag } from "../../state/progress.js";
import { needsRepair } from "../../state/record.js";
import { eitherSide } from "../../verify/result.js";
import { mirrorOf } from "./mirror.js";
import { inRollbackWords } from "./wording.js";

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
  migration: Migration,
  { working }: Summary,
): Promise<{ wayBack: RollbackStatus | null; verifiedAt?: number | null; obstacles: Finding[]; warnings: Finding[] }> {
  const mirror = await mirrorOf(migration);
  if (!mirror.stored || !mirror.notes) return { wayBack: null, obstacles: [], warnings: [] };
  const [slot, lease] = [await readSlot(mirror.source, mirror.record.name), await peekLease(mirror.source)];
  const worded = (findings: Finding[]): Finding[] =>
    findings.map(({ level, problem, fix }) => ({
      level,
      problem: `For a rollback: ${inRollbackWords(problem)}`,
      fix: inRollbackWords(fix).replace("replicate --follow", "merge --follow"),
    }));
  return {
    wayBack: {
      slot: mirror.record.name,
      active: slot?.active ?? false,
      retainedBytes: slot?.retainedBytes ?? 0,
      lag: await readLag(mirror),
      frozenUntil: lease.frozen ? deadlineOf(lease) : null,
    },
    verifiedAt: mirror.record.verifiedAt,
    obstacles: worded(await findObstacles(mirror)),
    warnings: worded([
      ...(needsRepair(mirror.record) ? [{ ...DIFFERS, fix: eitherSide() }] : []),
      ...slotWarnings(slot),
      ...(working.length > 0 ? [] : unreadWarnings(slot, "rcdml merge --follow")),
    ]),
  };
}
