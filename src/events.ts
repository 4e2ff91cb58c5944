import type { Code } from "./codes.js";
import { GO_LIVE, say, SOURCE, TARGET, type Text } from "./words.js";

/** Every named step, with what the operator reads while it runs. */
export const STEPS = {
  "replicate.check": "Checking both servers",
  "replicate.state": say`Creating the state on the ${TARGET}`,
  "replicate.notes": say`Creating the rcdml schema on the ${SOURCE}`,
  "replicate.publish": "Publishing the tables",
  "replicate.slot": "Creating the slot",
  "replicate.record": "Recording the slot's position",
  "replicate.stage": "Staging the changes that are waiting",
  "replicate.follow": "Following the slot; Ctrl-C stops",
  "reserve.record": "Noting how the source stands",
  "adopt.inherited": "Stopping and removing what the copy has inherited",
  "adopt.refit": "Rebuilding indexes and gathering statistics",
  "adopt.keys": "Reading again the rows that have changed",
  "bulk-copy.snapshot": say`Taking a snapshot of the ${SOURCE}`,
  "bulk-copy.plan": "Planning the copy",
  "bulk-copy.schema": "Creating the schema",
  "bulk-copy.cut": "Cutting tables into chunks",
  "bulk-copy.rows": "Copying rows and building indexes",
  "bulk-copy.align": "Merging the changes that were made during the copy",
  "bulk-copy.extract": "Checking the extract's files",
  "bulk-copy.reload": "Emptying what is to be rebuilt",
  "bulk-copy.reshape": "Running the transforms, and indexing their tables",
  "bulk-copy.constraints": "Adding foreign keys, triggers and grants",
  "bulk-copy.vacuum": "Vacuuming the tables that were loaded in chunks",
  "bulk-copy.large-objects": "Copying large objects",
  "bulk-copy.record": "Recording the copy",
  "downtime.warm": say`Warming the ${TARGET}'s cache`,
  "downtime.guard": "Putting the guard on each table",
  "downtime.pooler": "Trying PgBouncer's console and file",
  "downtime.way-back": "Preparing for a rollback",
  "downtime.consumers": say`Making the consumers' publications and slots on the ${TARGET}`,
  "downtime.carry": "Bringing over sequences, unlogged tables and large objects",
  "downtime.catch-up": "Catching up",
  "downtime.views": "Refreshing materialized views",
  "downtime.pause": "Having PgBouncer hold its clients",
  "downtime.freeze": say`Freezing the ${SOURCE}`,
  "downtime.writers": "Waiting for writes in flight",
  "downtime.marker": "Staging the last changes",
  "downtime.record": "Recording the freeze",
  "merge.stage": "Staging the changes that are waiting",
  "merge.apply": "Merging",
  "merge.follow": say`Keeping the ${TARGET} in sync; Ctrl-C stops`,
  "merge.record": "Recording the merge",
  "ddl.look": say`Reading the ${SOURCE}'s new schema`,
  "ddl.define": say`Changing the ${TARGET}'s definitions`,
  "ddl.rows": "Copying new and rewritten tables, and merging",
  "ddl.constrain": "Building new indexes and constraints",
  "ddl.record": "Recording the schema change",
  "go-live.carry": "Bringing over sequences, unlogged tables and large objects",
  "go-live.prove": "Checking that no write got past the freeze",
  "go-live.seal": say`Sealing the ${SOURCE}`,
  "go-live.record": say`Recording ${GO_LIVE}`,
  "go-live.unseal": say`Unsealing the ${TARGET}`,
  "go-live.switch": "Switching traffic, if the plan says how",
  "go-live.close": say`Making the ${SOURCE} show as read-only`,
  "go-live.open": say`Opening the ${TARGET}, and ending the old sessions`,
  "go-live.resume": "Releasing PgBouncer's clients",
  "go-live.release": "Dropping the slot",
  "handover.wait": say`Waiting for the consumers to read the rest from the ${SOURCE}`,
  "handover.command": "Running a consumer's command",
  "handover.stop": "Disabling a subscription",
  "handover.point": say`Pointing that subscription at the ${TARGET}`,
  "handover.start": "Waiting for that subscription to connect",
  "handover.release": "Dropping a consumer's old slot",
  "handover.record": "Recording the handover",
  "verify.snapshots": "Taking snapshots of both sides at one position",
  "verify.compare": "Comparing counts and checksums",
  "repair.forget": "Giving up on the old slot's changes",
  "repair.slot": "Creating a new slot",
  "repair.position": "Recording the new slot's position",
  "repair.rows": "Replacing the rows that differ",
  "worker.wait": "Waiting for tasks from rcdml bulk-copy or run",
  "worker.copy": "Taking tasks from the queue",
  "remove.slot": "Dropping the slot and the publication",
  "remove.tables": say`Putting the ${SOURCE}'s tables back as they were`,
  "remove.copy": say`Dropping what the copy made on the ${TARGET}`,
  "remove.state": "Removing the state",
  "purge.rows": "Deleting the tenant's rows from the source",
  "purge.tables": "Dropping the tables that have moved",
  "lost-source.sequences": "Setting the sequences past the values in their columns",
  "lost-source.triggers": "Enabling the event triggers",
  "rehearse.scratch": "Making the scratch database",
  "rehearse.copy": "Waiting for the copy to be made",
  "rehearse.cutover": "Timing the cutover's steps, with no freeze",
  "queries.plan": say`Planning the ${SOURCE}'s heaviest statements on both sides`,
  "rehearse.remove": "Removing the rehearsal",
  "demo.servers": "Starting two throwaway servers",
  "demo.shop": "Loading a shop, and starting its customers",
} as const;

export type Step = keyof typeof STEPS;

/** What is timed, recorded and announced: the five phases, and the two things that can be done between them. */
export const PARTS = ["replicate", "bulk-copy", "verify", "catch-up", "downtime", "merge", "go-live"] as const;
export type Part = (typeof PARTS)[number];

export interface Count {
  done: number;
  total: number;
}

/** The rate is by the second. Both are null until there is enough to tell them from. */
export interface Meter extends Count {
  rate: number | null;
  secondsLeft: number | null;
}

/** Sizes are those of the source's tables on disk. */
export interface Progress {
  paused: boolean;
  /** Null except during the copy. */
  copy: {
    workers: number;
    rows: number;
    bytes: Meter;
    tables: Count;
    /** The tables that are partly copied, in bytes. */
    active: (Meter & { name: string })[];
    indexes: Meter;
  } | null;
  /** In bytes of both sides. Null except during `verify`. */
  compare: Meter | null;
  /** WAL that is not staged yet. Its total is the most that there has been. */
  lag: (Meter & { bytes: number }) | null;
  retainedBytes: number | null;
  /** How many backends are busy on each server, by what they are waiting for. */
  waits: Record<"source" | "target", Record<string, number>>;
}

/** With `databases`, one that is about a single database names it. */
export type Event = { database?: string } & (
  | { type: "began"; part: Part; migration: string | undefined; back?: true }
  | { type: "ended"; part: Part; migration: string; milliseconds: number }
  | { type: "step"; step: Step; back?: true }
  | { type: "task"; task: string; done: number; total: number }
  | { type: "copied" | "compared"; rows: number; bytes: number }
  | {
      type: "merged";
      changes: number;
      staged: number;
      lanes: number;
      tables: number;
      bytes: number;
      milliseconds: number;
    }
  | ({ type: "progress" } & Progress)
  | { type: "waiting"; goal: string; message: Text }
  | { type: "note" | "warning"; code: Code; message: Text }
);

export type Emit = (event: Event) => void;

/** Whether a command that has got to this event may have changed a database. */
export function isChange(event: Event): boolean {
  if (event.type === "step") return event.step !== "replicate.check" && event.step !== "queries.plan";
  return event.type === "note";
}
