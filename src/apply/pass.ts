import {
  blaming,
  Difference,
  Failure,
  redoCommand,
  Refusal,
  repairCommand,
  SchemaChanged,
  UNMERGED,
} from "../errors.js";
import { counted } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { isBreach, ServerError } from "../postgres/connect/sqlstate.js";
import type { Statement } from "../postgres/driver/script.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import type { Unchecked } from "../state/record.js";
import { addToRowCounts, oidsOf, type TablePair, targetRows } from "../state/tables.js";
import { say, SOURCE, TARGET, type Text } from "../words.js";
import { type Batch, cutIntoBatches } from "./batches.js";
import { type DerivedTable, keepChanges } from "./derived.js";
import { mergeKeyed } from "./keyed.js";
import { mergeInserts, mergeKeyless } from "./keyless.js";
import { purgeTables } from "./purge.js";
import { hasCopiedShape, type Pending, surveyStaging } from "./survey.js";
import { suspending } from "./suspensions.js";
import { ONES, PLACES, WHOLE_ROWS } from "./writing.js";

export interface PassResult {
  changes: number;
  /** Their oids. */
  tables: number[];
}

/** What one statement did, beside what the change stream says that it must do. */
export interface Outcome {
  oid: number;
  deleted: number;
  inserted: number;
  expectedDeleted: number;
  expectedInserted: number;
  /** Where the inserted rows lie, if that was asked. */
  places?: string[];
}

/** With no statistics on staging, a nested loop that the planner picks by itself could take quadratic time. */
export const MERGE_SETTINGS = `
  set local session_replication_role = replica;
  set local enable_nestloop = off;
  set local work_mem = '64MB'`;

/** The lock waits out a killed runner's last pass, which may yet commit. */
export const BEGIN_MERGE = `begin; ${MERGE_SETTINGS}; select from rcdml.migration for update`;

/** `at` is a time on the source's clock, in milliseconds since 1970, at which the log had not got beyond that position. */
export function recordMerged(upTo: Lsn, at: number | undefined): string {
  return `
    update rcdml.migration set merged_lsn = greatest(merged_lsn, ${lsnLiteral(upTo)})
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
  const pairOf = (oid: number): TablePair => pairs.get(oid) as TablePair;
  if (derived.length > 0) await target.run(derived.map((each) => each.prepare()).join(";"));
  const outcomes = await target
    .batch<Outcome>(
      pending.map((changes) => mergeTable(pairOf(changes.oid), changes, derived, changes.oid in unchecked)),
    )
    .catch((error: unknown) => {
      if (!(error instanceof ServerError)) throw error;
      const failed = pending.map(({ oid }) => pairOf(oid)).find((pair) => failureOf(pair) === error.statement?.onError);
      const difference = new Difference(
        "rows-differ",
        say`${error.problem}.`,
        say`The ${TARGET} holds a row that the ${SOURCE} does not, or has a stricter constraint. ${mend(failed)}`,
      );
      throw blaming(isBreach(error) ? difference : error, failed ? [failed.table.oid] : []);
    });
  outcomes.forEach((outcome) => requireExpectedCounts(pairOf(outcome.oid), outcome));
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

/** While a key is gone, two rows may share its value. Where the log has whole old rows, they can be told apart without it. */
function withoutKey(pair: TablePair): TablePair {
  const { key, columns } = pair.table;
  const whole = key.length > 0 && key.length < columns.length && columns.every(({ identifies }) => identifies);
  return whole ? { ...pair, table: { ...pair.table, key: [] } } : pair;
}

export function mergeTable(copied: TablePair, pending: Pending, derived: DerivedTable[], locates = false): Statement {
  const pair = pending.doubted ? withoutKey(copied) : copied;
  const { table } = pair;
  const counts = `
    select ${table.oid}::oid, (select count(*) from deleted) as deleted, (select count(*) from inserted) as inserted,
           expected.deleted::int8 as "expectedDeleted", expected.inserted as "expectedInserted"`;
  const returning = derived.some((each) => each.inputs.includes(table.oid)) ? WHOLE_ROWS : locates ? PLACES : ONES;
  const places = returning === PLACES ? ", array(select place::text from inserted) as places" : "";
  const gathered = keepChanges(derived, table.oid, pending.onlyInserts ? ["inserted"] : ["deleted", "inserted"]);
  // TRUNCATE is not possible on a table that others refer to, and would give no count to check.
  const empty = `
    with deleted as (delete from ${targetRows(pair)} t ${returning.deleted}), inserted as (select where false),
         expected as (select rows as deleted, 0 as inserted from rcdml.tables where oid = ${table.oid}) ${keepChanges(derived, table.oid, ["deleted"])} ${counts} from expected;`;
  const merge = pending.onlyInserts ? mergeInserts : table.key.length > 0 ? mergeKeyed : mergeKeyless;
  const { before, after } = suspending(pair, "merge");
  return {
    sql: `${before} ${pending.truncateSeq === null ? "" : empty} ${merge(pair, pending, returning)} ${gathered} ${counts} ${places} from expected ${after}`,
    onError: failureOf(pair),
  };
}

function failureOf({ table }: TablePair): string {
  return `Cannot merge ${table.label}`;
}

function redo({ table }: TablePair): Text {
  return say`${UNMERGED} Copy the table again with: ${redoCommand([table.label])}`;
}

function mend(pair: TablePair | undefined): Text {
  return say`${UNMERGED} To copy the rows that differ, run: ${repairCommand(pair ? [pair.table.label] : [])}`;
}

function requireExpectedCounts(pair: TablePair, outcome: Outcome): void {
  const wrong = (expected: number, verb: string, actual: number): Error => {
    const problem = say`The counts of ${pair.table.label} are off: the changes call for ${counted(expected, "row")} to be ${verb} on the ${TARGET}, and it was ${actual}. Something other than rcdml has written to it.`;
    return blaming(new Difference("counts-off", problem, mend(pair)), [pair.table.oid]);
  };
  if (outcome.deleted !== outcome.expectedDeleted) throw wrong(outcome.expectedDeleted, "deleted", outcome.deleted);
  if (outcome.inserted !== outcome.expectedInserted)
    throw wrong(outcome.expectedInserted, "inserted", outcome.inserted);
}

export function totals(outcomes: Outcome[]): { oid: number; deleted: number; inserted: number }[] {
  const byTable = new Map<number, { oid: number; deleted: number; inserted: number }>();
  for (const { oid, deleted, inserted } of outcomes) {
    const sum = byTable.get(oid) ?? { deleted: 0, inserted: 0 };
    byTable.set(oid, { oid, deleted: sum.deleted + deleted, inserted: sum.inserted + inserted });
  }
  return [...byTable.values()];
}
