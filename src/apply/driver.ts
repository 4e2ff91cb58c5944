import type pg from "pg";
import { blaming, Difference, repairCommand, UNMERGED } from "../errors.js";
import { counted } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { isBreach, ServerError } from "../postgres/connect/sqlstate.js";
import type { Statement } from "../postgres/driver/script.js";
import type { TablePair } from "../state/tables.js";
import { say, SOURCE, TARGET, type Text } from "../words.js";

/** What was done to a table, beside what its changes call for. A row that is updated counts as deleted and as inserted. */
export interface Outcome {
  oid: number;
  deleted: number;
  inserted: number;
  expectedDeleted: number;
  expectedInserted: number;
  /** Where the inserted rows lie, if that was asked. */
  places?: string[];
}

export interface Work {
  statements: Statement[];
  /** Given each statement's results. */
  outcomes: (results: pg.QueryResult[][]) => Outcome[];
  /** Only if it updates rows in place: the work that deletes and inserts them instead. */
  replacing?: (() => Work) | undefined;
}

/** Some or all of one table's changes. */
export interface TableWork {
  pair: TablePair;
  work: Work;
}

const SAVEPOINT = "rcdml_in_place";
const MOST_TRIES = 4;

/**
 * Every merge goes through here: it does the work in one round trip, and checks the counts. `begin` is SQL to run first, unless
 * the caller's transaction is open already.
 *
 * Rows that trade a unique value cannot be updated one by one, in any order, and a publication or a partition can forbid an
 * UPDATE. Then all is undone, and that table's rows are deleted before any is inserted. If several tables need that, all get it.
 */
export async function mergeTables(target: Connection, all: TableWork[], begin = ""): Promise<Outcome[]> {
  if (all.length === 0 && !begin) return [];
  const guarded = all.some(({ work }) => work.replacing);
  let first = `${begin}; ${guarded ? `savepoint ${SAVEPOINT}` : "select"}`;
  for (let [tables, tries] = [all, 1]; ; first = `rollback to savepoint ${SAVEPOINT}`) {
    const result = await attempt(target, first, tables, guarded);
    if (Array.isArray(result)) return result;
    const { failed, error } = result;
    if (!failed?.work.replacing) throw blaming(error, failed ? [failed.pair.table.oid] : []);
    const replaced = tries++ < MOST_TRIES ? [failed] : tables;
    tables = tables.map((each) =>
      replaced.includes(each) ? { ...each, work: each.work.replacing?.() ?? each.work } : each,
    );
  }
}

async function attempt(
  target: Connection,
  first: string,
  tables: TableWork[],
  guarded: boolean,
): Promise<Outcome[] | { failed: TableWork | undefined; error: Error }> {
  const statements = tables.flatMap(({ pair, work }) =>
    work.statements.map((statement) => Object.assign(statement, { onError: `Cannot merge ${pair.table.label}` })),
  );
  let results: pg.QueryResult[][];
  try {
    results = await target.script([{ sql: first }, ...statements]);
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    const failed = tables.find(({ work }) => work.statements.some((statement) => statement === error.statement));
    const advice = say`The ${TARGET} holds a row that the ${SOURCE} does not, or has a stricter constraint. ${mend(failed?.pair)}`;
    return { failed, error: isBreach(error) ? new Difference("rows-differ", say`${error.problem}.`, advice) : error };
  }
  const outcomes: Outcome[] = [];
  let at = 1;
  for (const table of tables) {
    for (const outcome of table.work.outcomes(results.slice(at, (at += table.work.statements.length)))) {
      const error = findWrongCount(table.pair, outcome);
      if (error) return { failed: table, error };
      outcomes.push(outcome);
    }
  }
  // It shares the caller's next round trip, which fails if this does.
  if (guarded) target.run(`release savepoint ${SAVEPOINT}`).catch(() => undefined);
  return outcomes;
}

/** The target would not take the work, and the connection can go on after a rollback. */
export function isRejection(error: unknown): boolean {
  return error instanceof ServerError || error instanceof Difference;
}

function findWrongCount(pair: TablePair, outcome: Outcome): Difference | undefined {
  const wrong = (expected: number, verb: string, actual: number): Difference => {
    const problem = say`The counts of ${pair.table.label} are off: the changes call for ${counted(expected, "row")} to be ${verb} on the ${TARGET}, and it was ${actual}. Something other than rcdml has written to it.`;
    return new Difference("counts-off", problem, mend(pair));
  };
  const { deleted, expectedDeleted, inserted, expectedInserted } = outcome;
  if (deleted !== expectedDeleted) return wrong(expectedDeleted, "updated or deleted", deleted);
  return inserted === expectedInserted ? undefined : wrong(expectedInserted, "written", inserted);
}

function mend(pair: TablePair | undefined): Text {
  return say`${UNMERGED} To copy the rows that differ, run: ${repairCommand(pair ? [pair.table.label] : [])}`;
}

export function totals(outcomes: Outcome[]): { oid: number; deleted: number; inserted: number }[] {
  const byTable = new Map<number, { oid: number; deleted: number; inserted: number }>();
  for (const { oid, deleted, inserted } of outcomes) {
    const sum = byTable.get(oid) ?? { deleted: 0, inserted: 0 };
    byTable.set(oid, { oid, deleted: sum.deleted + deleted, inserted: sum.inserted + inserted });
  }
  return [...byTable.values()];
}
