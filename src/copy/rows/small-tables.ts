import { tableWithColumns } from "../../apply/writing.js";
import type { Sides } from "../../postgres/connect/workers.js";
import type { Statement } from "../../postgres/driver/script.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { mayAlter } from "../../postgres/sql/columns.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { isWhole } from "../../postgres/sql/pages.js";
import { glanceInSnapshot } from "../../postgres/wal/snapshot.js";
import { storedColumns, type TablePair } from "../../state/tables.js";
import { type ClaimedTask, claimMore, markDone, type Task } from "../../state/tasks.js";
import type { Workplace } from "../queue/worker.js";
import { countsDiffer, readingOf } from "./load.js";

/** Of the tables that travel together: how many, their size on the source's disk, and their size as rows. */
const [MOST, STORED, UNPACKED] = [50, 2 << 20, 8 << 20];

/**
 * Copies a claimed small table and more like it, through memory, in one round trip to the source and two to the target. Returns the
 * tasks that it has committed. If there are none, it has done nothing, and the transaction is still open.
 */
export async function copySmallTables(
  { source, target }: Sides,
  first: ClaimedTask,
  { pairs, extract, throttle }: Workplace,
): Promise<Task[]> {
  const pairOf = ({ tableOid }: Task): TablePair => pairs.get(tableOid ?? 0) as TablePair;
  const fits = (task: Task): boolean =>
    task.work.type === "chunk" && isWhole(task.work) && takesRowsAsTheyAre(pairOf(task));
  // What it reads cannot be slowed, or stopped halfway.
  if (extract || throttle.throttles || source.encoding !== target.encoding || !fits(first)) return [];
  const most = Math.min(MOST, Math.floor(STORED / Math.max(1, first.weight))) - 1;
  const more = await claimMore(target, first, await batchSize(target, { most, locks: 4, sharers: throttle.jobs }));

  let bytes = 0;
  const read = async (task: ClaimedTask): Promise<{ task: Task; rows: number; load: Statement }[]> => {
    const pair = pairOf(task);
    const { sql, format } = readingOf(pair);
    let pieces: Buffer[] | undefined = [];
    const output = (row: Buffer): void => {
      if ((bytes += row.length) > UNPACKED) pieces = undefined;
      pieces?.push(Buffer.from(row));
    };
    const rows = (await glanceInSnapshot(source, task.snapshot ?? "", pair.table, { sql, output }))?.[0]?.rowCount;
    if (typeof rows !== "number" || !pieces) return [];
    const load = `copy ${tableWithColumns(pair)} from stdin (format ${format})`;
    return [{ task, rows, load: { sql: load, input: [Buffer.concat(pieces)], onError: `Cannot ${task.label}` } }];
  };
  const tables = (await Promise.all([first, ...more.filter(fits)].map(read))).flat();
  await throttle.pace(bytes);
  if (tables.length === 0) return [];

  const loaded = await target.script(tables.map(({ load }) => load));
  for (const [index, { task, rows }] of tables.entries()) {
    const count = loaded[index]?.[0]?.rowCount ?? 0;
    if (count !== rows) throw countsDiffer(pairOf(task).table, rows, count);
  }
  const tasks = tables.map(({ task }) => task);
  const oids = tasks.map((task) => pairOf(task).table.oid);
  const counts = tables.map(({ rows }) => rows);
  await target.run(`
    update ${HOME}.tables set bulk = bulk + loaded
    from unnest(${arrayLiteral(oids)}::oid[], ${arrayLiteral(counts)}::int8[]) copied (id, loaded) where oid = id;
    ${markDone(tasks, counts)}; commit`);
  return tasks;
}

function takesRowsAsTheyAre(pair: TablePair): boolean {
  return pair.suspensions.length === 0 && !storedColumns(pair).some(mayAlter);
}
