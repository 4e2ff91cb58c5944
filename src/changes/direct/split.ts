import type { Pending } from "../../apply/survey.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { RowCursor } from "../staged-rows.js";

/** A table as the target's state has it. Changes before `from` are in its rows already. */
export interface Standing extends Pick<Pending, "oid" | "rows" | "doubted"> {
  from: Lsn;
}

interface Split {
  pending: Pending;
  /** Where each of its rows starts. */
  starts: number[];
}

/** Sorts rows that are in memory by their tables, and finds for each what a survey of staging would. */
export function splitByTable(rows: Buffer, tables: Map<number, Standing>): Split[] {
  const found = new Map<number, Split>();
  for (const row = new RowCursor(rows); row.next();) {
    let table = found.get(row.relation);
    if (!table) {
      const standing = tables.get(row.relation);
      // The rows are in the order of their commits, so all the later ones are due too.
      if (!standing || row.lsn < standing.from) continue;
      found.set(standing.oid, (table = { pending: firstOf(standing, row), starts: [] }));
    }
    const { pending } = table;
    const { op, shape, unchanged } = row;
    table.starts.push(row.start);
    pending.changes++;
    pending.lastSeq = row.seq;
    if (op === "T") pending.truncateSeq = row.seq;
    else if (op !== "I") pending.onlyInserts = false;
    if (op === "U" && row.old !== 0) pending.movesKeys = true;
    if (shape !== pending.shapes[0]) pending.shapes[1] = shape;
    for (const place of unchanged ?? []) if (!pending.unchanged.includes(place)) pending.unchanged.push(place);
  }
  return [...found.values()];
}

function firstOf({ oid, rows, doubted }: Standing, { seq, shape }: RowCursor): Pending {
  return {
    oid,
    rows,
    doubted,
    changes: 0,
    firstSeq: seq,
    lastSeq: seq,
    truncateSeq: null,
    shapes: [shape, shape],
    unreadable: null,
    onlyInserts: true,
    movesKeys: false,
    unchanged: [],
  };
}
