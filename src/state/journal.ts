import { userInfo } from "node:os";
import type { Part } from "../events.js";
import type { Connection } from "../postgres/connect/connection.js";
import { THIS_HOST } from "../postgres/connect/process-name.js";
import { HOME } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";

export type Action = Part | "repair" | "pause" | "resume" | "jobs";

/** Somebody has begun that, so many `times`, and last `at` this time. */
export interface JournalEntry {
  what: Action;
  /** Of the operating system, as that process tells it. */
  user: string;
  host: string;
  /** Of the database. */
  role: string;
  at: string;
  times: number;
  /** It was about the rollback. */
  back: boolean;
}

const MOST = 50;

/** In ASCII, which a database of any encoding takes. */
function thisUser(): string {
  try {
    return userInfo().username.replace(/[^\w.@-]/g, "-");
  } catch {
    // A container's user need not have a name.
    return String(process.getuid?.());
  }
}

export function journalEntry(what: Action): string {
  return `insert into ${HOME}.journal (what, "user", host) values (${[what, thisUser(), THIS_HOST].map(literal).join(", ")})`;
}

/** The latest first. */
export async function readJournal(holder: Connection, { back }: { back: boolean }): Promise<JournalEntry[]> {
  const rows = await holder.rows<Omit<JournalEntry, "at" | "back"> & { at: Date }>(`
    select what, "user", host, role, max(at) as at, count(*) as times
    from ${HOME}.journal group by what, "user", host, role order by 5 desc limit ${MOST}`);
  return rows.map((row) => ({ ...row, at: row.at.toJSON(), back }));
}
