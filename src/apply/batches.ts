import type { Connection } from "../postgres/connect/connection.js";
import { countLocks, inBatchesWithin, lockAllowance } from "../postgres/locks/lock-table.js";
import type { Destination, TablePair } from "../state/tables.js";
import type { DerivedTable } from "./derived.js";
import type { Pending } from "./survey.js";

/** Of a derived table: its duplicates, and the temporary tables that its changes pass through. */
const LOCKS_BESIDE_DERIVED = 16;

/** What one transaction of a pass merges. */
export interface Batch {
  pending: Pending[];
  derived: DerivedTable[];
}

/** Kept, so that the pass inside the freeze need not ask. */
const counted = new WeakMap<Destination, number>();

/**
 * Cuts a pass into as few transactions as the target's lock table allows, and never none. The tables that feed one derived table
 * stay together: a row that moves from one to another must not be in it twice.
 */
export async function cutIntoBatches(
  target: Connection,
  pairs: Map<number, TablePair>,
  whole: Batch,
): Promise<Batch[]> {
  if (whole.pending.length < 2) return [whole];
  const written = ({ pending, derived }: Batch): Destination[] => [
    ...pending.map(({ oid }) => pairs.get(oid) as TablePair),
    ...derived,
  ];
  const allowance = await countAhead(target, [...pairs.values(), ...whole.derived]);
  const locks = (batch: Batch): number =>
    written(batch).reduce((sum, table) => sum + locksOf(table), LOCKS_BESIDE_DERIVED * batch.derived.length);
  return locks(whole) <= allowance ? [whole] : inBatchesWithin(allowance, inseparable(whole), locks).map(joined);
}

/** Once `countAhead` has seen it. */
export function locksOf(table: Destination): number {
  return counted.get(table) ?? 1;
}

/** Learns what each table locks, and returns how many locks there is room for. */
export async function countAhead(target: Connection, tables: Destination[]): Promise<number> {
  const unknown = tables.filter((table) => !counted.has(table));
  const oids = unknown.map(({ into }) => into.oid);
  const [allowance, found] = await Promise.all([lockAllowance(target), oids.length > 0 && countLocks(target, oids)]);
  if (found) for (const table of unknown) counted.set(table, found(table.into.oid));
  return allowance;
}

function inseparable({ pending, derived }: Batch): Batch[] {
  const groups = new Map(pending.map((changes): [number, Batch] => [changes.oid, { pending: [changes], derived: [] }]));
  for (const each of derived) {
    const fed = new Set(each.inputs.flatMap((oid) => groups.get(oid) ?? []));
    const group = joined([...fed, { pending: [], derived: [each] }]);
    for (const { oid } of group.pending) groups.set(oid, group);
  }
  return [...new Set(groups.values())];
}

function joined(batches: Batch[]): Batch {
  return { pending: batches.flatMap(({ pending }) => pending), derived: batches.flatMap(({ derived }) => derived) };
}
