import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";

/** A checksum of each definition, by its name. */
export type Sums = Record<string, string>;

/** Where the operator defines the target: each side's definitions, as they were when the two last agreed on them. */
export interface Watch {
  source: Sums;
  /** Absent until the copy is done. */
  target?: Sums | undefined;
  /** A checksum of all the source's, from when they were last followed. */
  seen: string;
}

export function readWatch(target: Connection): Promise<Watch | null> {
  return target.value<Watch | null>(`select watch from ${HOME}.migration`);
}

export async function saveWatch(target: Connection, watch: Watch): Promise<void> {
  await target.run(`update ${HOME}.migration set watch = $1`, [watch]);
}
