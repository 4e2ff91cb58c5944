import { Failure, redoCommand, Refusal, SchemaChanged, UNMERGED } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import type { Unchecked } from "../state/record.js";
import { addToRowCounts, oidsOf, type TablePair } from "../state/tables.js";
import { say, SOURCE, TARGET, type Text } from "../words.js";
import { type Batch, cutIntoBatches } from "./batches.js";
import type { DerivedTable } from "./derived.js";
import { mergeTables, totals } from "./driver.js";
import { purgeTables } from "./purge.js";
import { fromStaging } from "./staged.js";
import { hasCopiedShape, type Pending, surveyStaging } from "./survey.js";

export interface PassResult {
  changes: number;
  /** Their oids. */
  tables: number[];
}

/** With no statistics on staging, a nested loop that the planner picks by itself could take quadratic time. */
export const MERGE_SETTINGS = `
  set local session_replication_role = replica;
  set local enable_nestloop = off;
  set local work_mem = '64MB'`;

/** The lock waits out a killed runner's last pass, which may yet commit. */
export const BEGIN_MERGE = `begin; ${MERGE_SETTINGS}; select from ${HOME}.migration for update`;

/** `at` is a time on the source's clock, in milliseconds since 1970, at which the log had not got beyond that position, which may be SQL. */
export function recordMerged(upTo: Lsn | string, at: number | undefined): string {
  return `
    update ${HOME}.migration set merged_lsn = greatest(merged_lsn, ${typeof upTo === "string" ? upTo : lsnLiteral(upTo)})
      ${at === undefined ? "" : `, merged_at = to_timestamp(${at / 1000})`}`;
}

/**
 * Merges every staged transaction before `upTo`. It is one transaction, so readers of the target see a consistent cut,
 * unless that would take more locks than the target has room for. Then it goes a batch of tables at a time. Each batch
 * takes its changes out of staging as it commits, and only the last moves the position, so any later pass does the rest.
 */
export async function mergePass(
  target: Connection,
  pairs: Map<number, TablePair>,
  {
    upTo,
    at,
    readDerived,
    unchecked,
  }: {
    upTo: Lsn;
    at?: number | undefined;
    readDerived: () => Promise<DerivedTable[]>;
    unchecked?: Unchecked | undefined;
  },
): Promise<PassResult> {
  let batches: Batch[] = [];
  const plan = async (): Promise<PassResult> => {
    const [, pending] = await Promise.all([target.run(BEGIN_MERGE), surveyStaging(target, upTo)]);
    pending.forEach((changes) => requireCopiedShape(pairs.get(changes.oid) as TablePair, changes));
    const derived = (pending.length > 0 ? await readDerived() : []).filter(
      (each) => each.built && pending.some(({ oid }) => each.inputs.includes(oid)),
    );
    batches = await cutIntoBatches(target, pairs, { pending, derived });
    return { changes: pending.reduce((sum, { changes }) => sum + changes, 0), tables: oidsOf(pending) };
  };

  let committed = 0;
  try {
    const result = await plan();
    for (const batch of batches) {
      if (committed > 0) await target.run(BEGIN_MERGE);
      const rowCounts = await mergeBatch(target, pairs, batch, unchecked);
      const last = committed === batches.length - 1;
      await target.run(
        `${rowCounts}; ${last ? recordMerged(upTo, at) : purgeTables(oidsOf(batch.pending), upTo)}; commit`,
      );
      committed++;
    }
    return result;
  } catch (thrown) {
    await target.run("rollback").catch(() => undefined);
    throw committed > 0 && thrown instanceof Failure ? thrown.turned("partly merged") : thrown;
  }
}

/** In the caller's transaction. Returns the SQL that enters it in the row counts, and adds the new rows to those of their table that are `unchecked`. */
export async function mergeBatch(
  target: Connection,
  pairs: Map<number, TablePair>,
  { pending, derived }: Batch,
  unchecked: Unchecked = {},
): Promise<string> {
  if (derived.length > 0) await target.run(derived.map((each) => each.prepare()).join(";"));
  const outcomes = await mergeTables(
    target,
    pending.map((changes) => {
      const pair = pairs.get(changes.oid) as TablePair;
      return { pair, work: fromStaging(pair, changes, { derived, locates: changes.oid in unchecked }) };
    }),
  );
  for (const { oid, places } of outcomes) {
    const before = unchecked[oid];
    if (before && places)
      unchecked[oid] = { written: before.written + places.length, places: before.places.concat(places) };
  }
  const sums = totals(outcomes);
  const gains = new Map(sums.map(({ oid, inserted, deleted }) => [oid, inserted - deleted]));
  for (const each of derived) await each.merge((oid) => gains.get(oid) ?? 0);
  return addToRowCounts(sums);
}

export function requireCopiedShape(pair: TablePair, pending: Pending): void {
  if (hasCopiedShape(pending, pair.table)) return;
  const { label } = pair.table;
  const why = pending.unconverted
    ? say`was given a value that the ${TARGET} cannot hold: ${pending.unconverted}. If that is still on the ${SOURCE}, correct it there first`
    : pending.unreadable;
  if (why) throw new Refusal("unreadable-change", say`${label} ${why}.`, redo(pair));
  throw new SchemaChanged(
    "schema-changed",
    `${label} was written while its columns or its key differed from those that were copied.`,
    redo(pair),
  );
}

function redo({ table }: TablePair): Text {
  return say`${UNMERGED} Copy the table again with: ${redoCommand([table.label])}`;
}
