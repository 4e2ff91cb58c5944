import { countAhead } from "../../apply/batches.js";
import { isRejection, mergeTables, totals } from "../../apply/driver.js";
import { BEGIN_MERGE, type PassResult } from "../../apply/pass.js";
import { dueChanges, hasCopiedShape, type Pending, surveyStaging } from "../../apply/survey.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { copyOut } from "../../postgres/driver/copy-out.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { recordPieces } from "../../state/pieces.js";
import { addToRowCounts, oidsOf, storedColumns, type TablePair } from "../../state/tables.js";
import { splitByTable } from "../direct/split.js";
import { TableChanges } from "../direct/table-changes.js";
import { COPY_HEADER, COPY_TRAILER, RowCursor } from "../staged-rows.js";
import { suspends, workOf } from "./cutter.js";
import { type Ledger, MANY, type Spreader } from "./spreader.js";

/** Of one batch. A change that is larger by itself is left where it is, and so is all that comes after it. */
const [MOST_CHANGES, MOST_BYTES] = [50_000, 8 << 20];

/** A piece takes its changes out of staging as it commits. If another process has merged one of them meanwhile, it fails. */
const STAGING_LEDGER: Ledger = {
  before: "",
  enter: (shares) =>
    shares
      .map(({ table, chains }) => {
        const seqs = table.seqsOf(chains);
        return `
          do $$ declare taken int8; begin
            delete from ${STAGING}.changes
            where relation = ${table.pending.oid} and seq = any (${arrayLiteral(seqs)}::int8[]) and lsn >= (select merged_lsn from ${HOME}.migration);
            get diagnostics taken = row_count;
            if taken <> ${seqs.length} then raise 'another process has merged these changes'; end if;
          end $$`;
      })
      .join(";"),
};

/**
 * Reads a long backlog back from staging, a batch at a time, and merges as much of it in lanes as goes smoothly. It does not move
 * the position. An ordinary pass must follow, which merges the rest and gives any verdict.
 */
export async function thinStaging(
  target: Connection,
  spreader: Spreader,
  pairs: Map<number, TablePair>,
  upTo: Lsn,
): Promise<PassResult & { lanes: number }> {
  const result = { changes: 0, tables: [] as number[], lanes: 1 };
  const found = (await surveyStaging(target, upTo)).filter((pending) => gains(pairs.get(pending.oid), pending));
  if (found.reduce((sum, { changes }) => sum + changes, 0) < MANY) return result;
  await countAhead(target, [...pairs.values()]);
  const standings = new Map(found.map((pending) => [pending.oid, { ...pending, from: 0n }]));
  try {
    for (let after = { oid: 0, lastSeq: 0 }, rows; (rows = await read(target, found, upTo, after)).length > 0;) {
      const row = new RowCursor(rows);
      const tables = splitByTable(rows, standings).map(
        ({ pending, starts }) => new TableChanges(pairs.get(pending.oid) as TablePair, pending, row, starts),
      );
      const pending = tables.map((table) => table.pending);
      const changes = pending.reduce((sum, each) => sum + each.changes, 0);
      const fresh = oidsOf(pending).filter((oid) => !result.tables.includes(oid));
      const spread = await spreader.spread({ tables, changes, bytes: rows.length }, async () => {
        // These cover no change. They tell that the tables are not at one position, until the pass has ended.
        const keys = { shape: 0, places: [], low: 1, high: 0 };
        await target.run(recordPieces(fresh.map((relation) => ({ relation, lsn: upTo, count: 0, keys }))));
        result.tables.push(...fresh);
        return STAGING_LEDGER;
      });
      if (!spread?.lanes) break;
      result.lanes = Math.max(result.lanes, spread.lanes);
      const left = spread.rest.reduce((sum, { table, chains }) => sum + table.seqsOf(chains).length, 0);
      result.changes += changes - left;
      if (left > 0)
        await target.transaction(async () => {
          const outcomes = await mergeTables(target, workOf(spread.rest));
          await target.run(`${STAGING_LEDGER.enter(spread.rest)}; ${addToRowCounts(totals(outcomes))}`);
        }, BEGIN_MERGE);
      result.changes += left;
      after = pending.at(-1) as Pending;
    }
  } catch (error) {
    if (!isRejection(error)) throw error;
  } finally {
    spreader.close();
  }
  return result;
}

/** The others would be scanned for each batch, or could not be cut, or have a fault that the pass is to name. */
function gains(pair: TablePair | undefined, pending: Pending): boolean {
  if (!pair || suspends(pair) || storedColumns(pair).length === 0) return false;
  const isFound = pair.table.key.length > 0 && pair.finder !== undefined && !pending.doubted;
  return pending.truncateSeq === null && hasCopiedShape(pending, pair.table) && (pending.onlyInserts || isFound);
}

/** The next changes, table by table, as a stager would hold them. */
async function read(
  target: Connection,
  tables: Pending[],
  upTo: Lsn,
  after: Pick<Pending, "oid" | "lastSeq">,
): Promise<Buffer> {
  const pieces: Buffer[] = [];
  const sql = `
    copy (
      select relation, shape, lsn, seq, op, old, new, unchanged from (
        select *, sum(64 + coalesce(pg_column_size(old), 0) + coalesce(pg_column_size(new), 0)) over (order by relation, seq rows unbounded preceding) as bytes
        from (
          select changes.* from ${dueChanges(upTo)} and (relation, seq) > (${after.oid}, ${after.lastSeq})
            and (relation = any (${arrayLiteral(oidsOf(tables))}::oid[])) is true
          order by relation, seq limit ${MOST_CHANGES}) next
      ) sized
      where bytes <= ${MOST_BYTES}
    ) to stdout (format binary)`;
  const take = (bytes: Buffer[]): Promise<void> => Promise.resolve(void pieces.push(...bytes));
  // The planner takes staging for small, and would sort all of it for each batch.
  await target.transaction(() => copyOut(target, sql, take, target.encoding), "begin; set local enable_sort = off");
  return Buffer.concat(pieces).subarray(COPY_HEADER.length, -COPY_TRAILER.length);
}
