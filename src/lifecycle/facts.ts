import { type FreezeState, peekFreeze, readFreeze } from "../freeze/freeze-state.js";
import type { Plan } from "../plan/plan.js";
import type { Sides } from "../postgres/connect/workers.js";
import { isSwitchDue, isVerified, type MigrationRecord, needsRepair, type Phase, readRecord } from "../state/record.js";
import { databaseIdentity, readBackTo, readSourceNotes, type SourceNotes } from "../state/source-notes.js";

/** What the two databases hold of a move in one direction. */
export interface Stored {
  /** On the database that is filled. */
  record: MigrationRecord | undefined;
  /** On the one that is left. */
  notes: SourceNotes | undefined;
  freeze: TimedFreeze | undefined;
}

/** With `performance.now()` at a moment that was no later than its `now`. */
export type TimedFreeze = FreezeState & { readAt: number };

export interface Reading extends Stored {
  /** The notes of a rehearsal that the source is in, or was left in, with another database than this target. */
  rehearsal: SourceNotes | undefined;
  /** The rollback's. Before the seal it counts for nothing, and is not read. */
  back: Stored | undefined;
}

/** All that the stage depends on, for one direction. Each field has few values, so that a test can go through them all. */
export interface Way {
  /** Of the database that is left. With `none`, it has no trace of the migration. */
  guard: "none" | "open" | "frozen" | "sealed" | "unsealed";
  /** The removal of the migration has begun there. */
  ending: boolean;
  /** The last one finished. Undefined if the database that is filled has no state. */
  phase: Phase | "none" | undefined;
  /** The freeze that this state has recorded: the one that stands or was sealed, and whether it got as far as its proof. */
  recorded: "none" | "earlier" | "this" | "proved";
  /** Of the two sides' rows. */
  rows: "unverified" | "verified" | "different";
  /** A switch is planned, and has not been made. */
  switchDue: boolean;
}

export interface Facts extends Way {
  /** Since the migration last saw it, the source's server has been restarted or replaced. */
  restarted: boolean;
  hasRollback: boolean;
  /** How far `reserve` has got, until a copy is adopted. */
  reserved?: "begun" | "done" | undefined;
  back: Way | undefined;
}

/** A `runner` also mends a seal that a crash has cut in two. */
export async function readBothServers(
  sides: Sides,
  { runner, isRollback, scratch }: { runner: boolean; isRollback?: boolean; scratch?: string },
): Promise<Reading> {
  const { source, target } = sides;
  const [first, found] = await Promise.all([
    target === source ? undefined : readRecord(target),
    readSourceNotes(source),
  ]);
  const isForeign =
    found?.scratch !== undefined && found.id !== first?.id && !(found.reserved && found.scratch === scratch);
  const [notes, rehearsal] = isForeign ? [undefined, found] : [found, undefined];
  const freeze = notes && (await timed(() => (runner ? readFreeze : peekFreeze)(source)));
  const isSealed = typeof freeze?.sealedAt === "number";
  // Another command may be going live just now, and it writes to the target first.
  const record = isSealed && !runner && first && first.phase !== "go-live" ? await readRecord(target) : first;
  const mayGoBack = !isRollback && (isSealed || !record || record.phase === "go-live");
  return { record, notes, freeze, rehearsal, back: mayGoBack ? await readRollback(sides) : undefined };
}

async function readRollback({ source, target }: Sides): Promise<Stored | undefined> {
  // The target may also be the source of a later migration.
  const backTo = await readBackTo(target);
  if (backTo === undefined || backTo !== (await databaseIdentity(source))) return undefined;
  const [notes, freeze] = await Promise.all([readSourceNotes(target), timed(() => peekFreeze(target))]);
  const record = await readRecord(source);
  return { notes, freeze, record: record?.id === notes?.id ? record : undefined };
}

export async function timed(read: () => Promise<FreezeState>): Promise<TimedFreeze> {
  const readAt = performance.now();
  return { ...(await read()), readAt };
}

/** The time by that server's clock, or a little later. */
export function clockOf({ now, readAt }: TimedFreeze): number {
  return now + performance.now() - readAt;
}

/**
 * It asks neither server, so the pause gains no round trip. A runner keeps others from changing what it has read, the clock
 * tells when a freeze expires, and the seal fails if the freeze has ended in any other way.
 */
export function factsOf(reading: Stored & Pick<Reading, "back">, plan: Plan, sourceStarted: string): Facts {
  const { record, notes, back } = reading;
  return {
    ...wayOf(reading, plan),
    restarted: (record?.sourceLife?.started ?? sourceStarted) !== sourceStarted,
    hasRollback: record?.hasRollback === true,
    reserved: notes?.reserved && (notes.reserved.position ? "done" : "begun"),
    back: back && wayOf(back, plan),
  };
}

function wayOf(stored: Stored, plan: Plan): Way {
  const { record, notes } = stored;
  return {
    guard: guardOf(stored),
    ending: notes?.ending === true,
    phase: record?.phase,
    recorded: recordedOf(stored),
    rows: record && needsRepair(record) ? "different" : record && isVerified(record) ? "verified" : "unverified",
    switchDue: record !== undefined && isSwitchDue(record, plan),
  };
}

function guardOf({ notes, freeze }: Stored): Way["guard"] {
  if (!notes || !freeze) return notes ? "open" : "none";
  const refuses = clockOf(freeze) < freeze.deadline;
  if (freeze.sealedAt !== null) return refuses ? "sealed" : "unsealed";
  return refuses ? "frozen" : "open";
}

function recordedOf({ record, freeze }: Stored): Way["recorded"] {
  const downtime = record?.downtime;
  if (!downtime) return record?.expired ? "earlier" : "none";
  if (!freeze) return "earlier";
  const { deadline, sealedAt, sealedFreeze } = freeze;
  // Format 1 kept neither the freeze of its seal nor its proof.
  if (sealedAt !== null && sealedFreeze === null)
    return sealedAt >= downtime.frozenAt && sealedAt < downtime.deadline ? "proved" : "earlier";
  if ((sealedAt === null ? deadline : sealedFreeze) !== downtime.deadline) return "earlier";
  return downtime.carried ? "proved" : "this";
}
