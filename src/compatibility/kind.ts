import type { Entry } from "../copy/definitions/archive.js";
import type { Finding } from "../report/finding.js";
import type { Scene } from "./scene.js";

/** The major versions of the source and the target. */
export type Versions = [from: number, to: number];

/** One way in which the same rows and definitions can mean something else on the target. */
export interface Kind {
  applies(versions: Versions): boolean;
  /**
   * Most are looked for before the start and again before the freeze. No deploy changes what is looked for only at the `start`.
   * One that needs the target's `definitions` is looked for once they are made, or on trial.
   */
  needs?: "start" | "definitions";
  find?(scene: Scene): Promise<Finding[]>;
  /** Where only one result can be right: the SQL that gives it, in place of the dump's. */
  mend?(entry: Entry): string;
}

export function always(): boolean {
  return true;
}

export function upgrading([from, to]: Versions): boolean {
  return from < to;
}

/** For what changed in this version. */
export function reaching(version: number): Kind["applies"] {
  return ([from, to]) => from < version && version <= to;
}

/** For a rollback to before this version. */
export function leaving(version: number): Kind["applies"] {
  return ([from, to]) => to < version && version <= from;
}
