import { learnRenames } from "../catalog/renames.js";
import { Failure, type Refusal, refusal } from "../errors.js";
import { abandonHandovers } from "../features/consumers/status.js";
import { salvage } from "../features/lost-source/salvage.js";
import { removeCapture } from "../features/rollback/preparation.js";
import { switchWithoutSource } from "../features/traffic/without-source.js";
import { peekFreeze } from "../freeze/freeze-state.js";
import { finishing } from "../lifecycle/transitions.js";
import { type Invocation, settingsFor } from "../migration/migration.js";
import { locateAlone, openServer, withSide } from "../migration/opening/connect.js";
import { hooksOf, switchesTraffic } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Unreachable } from "../postgres/connect/server.js";
import { HOME } from "../postgres/sql/home.js";
import { hasFinished, type MigrationRecord, readRecord, updateRecord } from "../state/record.js";
import { lockRunner } from "../state/runner-lock.js";
import { readSourceNotes } from "../state/source-notes.js";
import { joined, rcdml, say, type Text } from "../words.js";

export interface Salvaged {
  withoutSource: true;
  /** Changes that had arrived, and were still to be merged. */
  changes: number;
  /** What the target may lack. Empty if it was live already. */
  missing: Text[];
  switched: boolean;
}

/** The source is lost for good: makes the target usable as it stands. It can be run again. */
export async function goLiveWithoutSource(invocation: Invocation): Promise<Salvaged> {
  const server = openServer(invocation, "target");
  try {
    const target = await server.connect("main");
    await locateAlone(invocation, "target", { server, connection: target });
    await lockRunner(target);
    const record = await readRecord(target);
    if (!record || record.back || record.rehearsal || !hasFinished(record, "bulk-copy")) throw unusable(record);
    await requireLost(invocation, record);
    const isLive = record.phase === "go-live";
    if (!isLive || record.hasRollback)
      await invocation.confirm(
        `Go live without the source (${record.sourceAddress})? What it has not sent is lost, and if it comes back it will take writes too.`,
      );
    await server.configure(settingsFor(record.selection, record), target);
    await learnRenames(server, target, undefined, Object.entries(record.selection.schemas?.rename ?? {}));

    // Its slot would hold the target's WAL for good, and its guard may be refusing writes.
    const wasLeft =
      record.hasRollback && (await readSourceNotes(target)) && (await peekFreeze(target)).sealedAt !== null;
    if (record.hasRollback) await removeCapture(invocation, target);
    await abandonHandovers(invocation, target, record);
    const { merged, missing } = isLive
      ? { merged: 0, missing: [] }
      : record.selection.tenant
        ? await salvageTenant(target)
        : await salvage(invocation, server, target, record);
    if (wasLeft) missing.push("All that was written to the source since the rollback.");
    const switched = record.switched && !wasLeft;
    await updateRecord(target, {
      ...finishing("go-live"),
      hasRollback: false,
      switched,
      ...(wasLeft ? { pauseMs: null } : {}),
    });
    const result = { withoutSource: true, changes: merged, missing } as const;
    if (switched) return { ...result, switched };

    // It is said now, in case the switch fails.
    if (missing.length > 0 && switchesTraffic(invocation.plan))
      invocation.emit({
        type: "warning",
        code: "source-lost",
        message: say`What may be missing:\n${joined(missing, "\n")}`,
      });
    await switchWithoutSource({ ...invocation, stored: record, servers: { target: server } }, target).catch(
      (error: unknown) => {
        if (!(error instanceof Failure)) throw error;
        const advice = say`The target is live. Point the application at it by hand, or repeat the switch with: ${rcdml("go-live", "--without-source")}`;
        throw error.restated(error.problem, advice);
      },
    );
    if (hooksOf(invocation.plan).length > 0)
      invocation.emit({
        type: "warning",
        code: "source-lost",
        message: "The plan's hooks were not run. Do their work by hand.",
      });
    await updateRecord(target, { switched: switchesTraffic(invocation.plan) });
    return { ...result, switched: switchesTraffic(invocation.plan) };
  } finally {
    server.close();
  }
}

/** Staging has only keys, so there is nothing to merge. The rows are those of one snapshot. */
async function salvageTenant(target: Connection): Promise<{ merged: number; missing: Text[] }> {
  const { at, isWhole } = await target.row<{ at: string | null; isWhole: boolean }>(
    `select merged_at::text as at, (select bool_and(position is not null) from ${HOME}.tables) as "isWhole" from ${HOME}.migration`,
  );
  if (!isWhole)
    throw refusal(
      "out-of-order",
      "Some of the tenant's tables were being copied again.",
      "Restore the source from a backup.",
    );
  return { merged: 0, missing: [`All that was written to the tenant since ${at ?? "it was copied"}.`] };
}

function unusable(record: MigrationRecord | undefined): Refusal {
  return record && !record.back && !record.rehearsal
    ? refusal(
        "out-of-order",
        "The copy has not finished, so the target lacks rows, indexes and constraints.",
        "Restore the source from a backup.",
      )
    : refusal(
        "out-of-order",
        "This database is not the target of a migration.",
        "Give the database that was being filled as the target.",
      );
}

/** A server that turns us away is not lost. Nor is one that still knows of the migration. */
async function requireLost(invocation: Invocation, { id }: MigrationRecord): Promise<void> {
  const notes = await withSide(invocation, "source", readSourceNotes).catch((error: unknown) => {
    if (!(error instanceof Unreachable)) throw error;
    if (!error.isGone)
      throw refusal(
        "source-lost",
        say`The source is not lost: it answers, and may be taking writes. ${error.problem}`,
        "Remove that cause, and cut over as usual. If it is beyond repair, shut it down first.",
      );
  });
  if (notes?.id === id)
    throw refusal(
      "source-lost",
      "The source is not lost: it answers, and may be taking writes.",
      say`To move every row, see the next step with: ${rcdml("status")}`,
    );
}
