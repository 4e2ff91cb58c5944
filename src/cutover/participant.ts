import type { Mark } from "../migration/syncing/catch-up.js";
import type { Finding } from "../report/finding.js";
import type { Downtime } from "../state/record.js";
import type { Proof } from "./proof.js";

export type Work = () => Promise<void>;

/** Something that has a part in the cutover. `steps.ts` calls on each in turn, at these points and in this order. */
export interface Participant {
  /** It changes nothing. A feature's is also called before the comparison, which may take hours. */
  check?(): Promise<Finding[]>;
  /** A feature's, before the operator is asked. */
  beforeQuestion?(): Promise<void>;
  /** Writes go on. All that grows with the data is done now, and whatever could fail later is tried. */
  ready?(): Promise<void>;
  /** Writes still go on, but the target has caught up, and the freeze is moments away. */
  beforeFreeze?(): Promise<void>;
  /** Holds the application's clients. Returns the deadline of their wait, which the freeze then shares. */
  hold?(): Promise<number | undefined>;
  /** Frozen and merged. All looks share a round trip. Returns what must be brought over, after which all look again. */
  look?(): Promise<Work | undefined>;
  /** The last word before the seal, about the last look. It throws to stop the cutover. */
  prove?(): Promise<void>;
  /** It only reads, in the seal's round trip. Returns what the target needs before clients come. That may run again, and its failure never stops the switch. */
  sealed?(): Promise<Work | undefined>;
  /** A feature's: sends clients to the target. It may run again. */
  switch?(): Promise<void>;
  /** No part of the pause. It may run again, and its failure is a warning. */
  chore?(): Promise<void>;
}

/** What the participants have done and found. It is recorded with the freeze, for a later command that goes on with that. */
export type Kept = Pick<Downtime, "ahead" | "proved" | "jobs" | "sinceCrash">;

/** Changes what is kept, and from the freeze on records that. */
export type Keep = (changes: Kept & Pick<Downtime, "carried">) => Promise<void>;

export interface Keeping {
  readonly kept: Kept;
  keep: Keep;
}

export interface Frozen {
  deadline: number;
  marker: Mark;
}

/** What stops the application's writes: the guard, or in a rehearsal a stand-in that stops none. */
export interface Fence {
  /** It stops no write yet. */
  install(): Promise<void>;
  /** Nor does this. A transaction that would outlast the freeze is no reason to begin one. */
  waitForWriters(): Promise<void>;
  /** Resolves once every writer has gone. `hold` comes first, and may choose the deadline. */
  freeze(hold: () => Promise<number | undefined>): Promise<Frozen>;
  /** Reads, and commits a second marker, in one round trip. */
  look<Found>(read: () => Promise<Found>): Promise<{ marker: Mark; found: Found }>;
  /** That nothing has changed since the first marker, as far as the last look. */
  requireHeld(marker: Mark): Promise<void>;
  seal(proof: Proof): Promise<void>;
}
