import type { Connection } from "../../postgres/connect/connection.js";
import type { Write } from "../../postgres/driver/copy-in.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import type { Relation, TablePair } from "../../state/tables.js";
import type { ExtractFile } from "../../state/tasks.js";

/** Takes the encoding of the text that is to come. */
export type Keep = (encoding: string) => Write;

export interface NewFile {
  table: Relation;
  holds: ExtractFile["holds"];
  position: Lsn;
}

/** Where the rows that the copy reads are kept too, so that they can be loaded again. */
export interface RowStore {
  /** Runs `load`, which returns a count of rows. What it keeps is a file of the store once the target commits. */
  keep(target: Connection, file: NewFile, load: (keep: Keep) => Promise<number>): Promise<number>;
  forget(target: Connection, tableOids: number[]): Promise<void>;
  /** In the target's open transaction. Returns how many rows the table has gained. */
  load(
    target: Connection,
    pair: TablePair,
    file: { file: ExtractFile; fresh: boolean },
    whilePaused: () => Promise<void>,
  ): Promise<number>;
}

export function keeping(
  store: RowStore | undefined,
  target: Connection,
  file: NewFile,
  load: (keep?: Keep) => Promise<number>,
): Promise<number> {
  return store ? store.keep(target, file, load) : load();
}
