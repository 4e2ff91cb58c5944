import type pg from "pg";
import { deleteByKeys } from "../../apply/finding.js";
import { mergeTable, type Outcome } from "../../apply/pass.js";
import type { Pending } from "../../apply/survey.js";
import { suspending } from "../../apply/suspensions.js";
import { tableWithColumns } from "../../apply/writing.js";
import type { Statement } from "../../postgres/driver/script.js";
import type { Charset } from "../../postgres/encoding/charset.js";
import { isRespelled, mayAlter } from "../../postgres/sql/columns.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { storedColumns, type TablePair } from "../../state/tables.js";
import { UNCONVERTED } from "../conversion.js";
import { COPY_HEADER, COPY_TRAILER, type RowCursor } from "../staged-rows.js";
import { copyText } from "./copy-text.js";
import { netByKey } from "./net.js";
import type { TableChanges } from "./split.js";

/** One table's part of a batch. It has copies of all the bytes that it needs. */
export interface TableWork extends Statement {
  pending: Pending;
  /** Its changes pass through staging, and leave dead rows there. */
  staged: boolean;
  outcomes: (results: pg.QueryResult[]) => Outcome[];
}

export function workFor(pair: TablePair, row: RowCursor, changes: TableChanges, charset: Charset): TableWork {
  return isPlain(pair, changes.pending) ? netted(pair, row, changes, charset) : throughStaging(pair, row, changes);
}

/** Whether the target takes the logged values as they are, and every change has all that its row needs. */
function isPlain(pair: TablePair, { doubted, onlyInserts, truncateSeq, unchanged }: Pending): boolean {
  const columns = storedColumns(pair);
  if (columns.length === 0 || columns.some((column) => mayAlter(column) || isRespelled(column))) return false;
  return truncateSeq === null && (onlyInserts || (pair.table.key.length > 0 && !doubted && unchanged.length === 0));
}

/** One DELETE by key, and one COPY. */
function netted(pair: TablePair, row: RowCursor, { pending, starts }: TableChanges, charset: Charset): TableWork {
  const { overlap, latest } = pending.onlyInserts ? { overlap: [], latest: starts } : netByKey(pair, row, starts);
  const expected = { expectedDeleted: overlap[0]?.length ?? 0, expectedInserted: latest.length };
  const keys = overlap.map((texts) =>
    texts.every((text) => typeof text === "number")
      ? `'{${texts.join()}}'`
      : charset.decode(Buffer.from(arrayLiteral(texts), "latin1")),
  );
  const { before, after } = suspending(pair, "merge");
  const remove = expected.expectedDeleted > 0 ? `${deleteByKeys(pair, keys)};` : "";
  return {
    pending,
    staged: false,
    sql: `${before} ${remove} copy ${tableWithColumns(pair)} from stdin ${after}`,
    input: [copyText(pair, row, latest)],
    outcomes: (results) => {
      const countOf = (verb: string): number | undefined =>
        results.find(({ command }) => command === verb)?.rowCount ?? undefined;
      const deleted = countOf("DELETE") ?? rowsWith(results, "deleted")[0]?.deleted ?? 0;
      return [{ oid: pending.oid, deleted, inserted: countOf("COPY") ?? 0, ...expected }];
    },
  };
}

/** The table's changes are in staging for the length of one statement. */
function throughStaging(pair: TablePair, row: RowCursor, { pending, starts }: TableChanges): TableWork {
  const rows = starts.map((start) => row.bytes.subarray(start, row.next(start) ? row.end : start));
  const remove = `delete from rcdml_staging.changes where relation = ${pending.oid} and seq >= ${pending.firstSeq}`;
  return {
    pending,
    staged: true,
    sql: `${UNCONVERTED.sql}; ${mergeTable(pair, pending, []).sql}; ${remove}`,
    input: [Buffer.concat([COPY_HEADER, ...rows, COPY_TRAILER])],
    outcomes: (results) => rowsWith(results, "expectedDeleted"),
  };
}

function rowsWith(results: pg.QueryResult[], field: keyof Outcome): Outcome[] {
  return results.flatMap(({ rows }) => rows as Outcome[]).filter((row) => field in row);
}
