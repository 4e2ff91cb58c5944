import { Failure } from "../../errors.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { type Finding, warning } from "../../report/finding.js";
import { amendSourceNotes, type FullDisk, type SourceNotes } from "../../state/source-notes.js";
import { nameOf, say } from "../../words.js";
import type { Invocation, Using } from "../migration.js";
import { withSide } from "./connect.js";

function whoseDiskIsFull(error: unknown, isRollback: boolean): FullDisk["whose"] | undefined {
  if (!(error instanceof Error)) return undefined;
  if (hasCode(error, SQLSTATE.diskFull)) return (error.side === "source") === isRollback ? "target" : "source";
  return (error as NodeJS.ErrnoException).code === "ENOSPC" ? "host" : whoseDiskIsFull(error.cause, isRollback);
}

/** If a command has ended on a full disk, leaves word for `status`. That goes to the source, since it is the target that fills up. */
export async function noteFullDisk(invocation: Invocation, error: unknown): Promise<void> {
  const whose = whoseDiskIsFull(error, invocation.isRollback ?? false);
  if (!whose) return;
  const fullDisk = { whose, at: new Date().toJSON() };
  await withSide(invocation, "source", (source) => amendSourceNotes(source, (notes) => ({ ...notes, fullDisk }))).catch(
    (failure: unknown) => {
      if (!(failure instanceof Failure)) throw failure;
    },
  );
}

/** The next command finds out for itself. */
export async function forgetFullDisk({ source, reading }: Using<"source" | "reading">): Promise<void> {
  if (reading.notes?.fullDisk)
    reading.notes = await amendSourceNotes(source, (notes) => ({ ...notes, fullDisk: undefined }));
}

export function findFullDisk(notes: SourceNotes | undefined): Finding | undefined {
  if (!notes?.fullDisk) return undefined;
  const { whose, at } = notes.fullDisk;
  return warning(
    "disk-full",
    say`The last command ended on a full disk, on ${whose === "host" ? "rcdml's own host" : say`the ${nameOf(whose)}`}, at ${at.slice(0, 16).replace("T", " ")} UTC.`,
    "Nothing is lost. Free some space there, then run that command again.",
  );
}
