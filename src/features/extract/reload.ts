import { KeySql } from "../../apply/key-sql.js";
import { MERGE_SETTINGS } from "../../apply/pass.js";
import { suspending } from "../../apply/suspensions.js";
import { tasksAfterRows } from "../../copy/rows/cut.js";
import { countsDiffer, writeRows } from "../../copy/rows/load.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { copyIn, type Write } from "../../postgres/driver/copy-in.js";
import { commonEncoding } from "../../postgres/encoding/carrier.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import { addTasks, type ExtractFile, type NewTask, readTasks, removeTasks, STAGE } from "../../state/tasks.js";
import { readExtractFile } from "./files.js";
import { readFiles } from "./state.js";

/** Queues the loading of every file, and puts the row counts and the merged changes back to where the snapshot has them. */
export async function queueReload(target: Connection, pairs: TablePair[]): Promise<void> {
  const filesOf = await readFiles(target);
  const done = (await readTasks(target)).filter(
    ({ work, tableOid }) => work.type !== "definition" && filesOf.has(tableOid ?? 0),
  );
  const weights = new Map(done.map(({ tableOid, stage, weight }) => [stage === STAGE.rows ? tableOid : null, weight]));
  await removeTasks(target, done);
  await addTasks(
    target,
    pairs.flatMap((pair) => {
      const weight = weights.get(pair.table.oid) ?? 0;
      return [...loadTasks(pair, filesOf.get(pair.table.oid) ?? [], weight), ...tasksAfterRows(pair, weight)];
    }),
  );
  await target.run(`update ${HOME}.tables set bulk = 0, staged = 0, overlap = 0 where oid = any ($1)`, [
    [...filesOf.keys()],
  ]);
  await target.run(`
    insert into ${STAGING}.changes select * from ${STAGING}.kept;
    truncate ${STAGING}.kept;
    update ${HOME}.migration set merged_lsn = '0/0', merged_at = null;
    analyze ${HOME}.tasks`);
}

/** Files of keys go alone. The files of rows between two of them go side by side. */
function loadTasks({ table }: TablePair, files: ExtractFile[], weight: number): NewTask[] {
  let repairs = 0;
  return files.map((file, index) => ({
    weight,
    tableOid: table.oid,
    stage: STAGE.rows,
    step: file.holds === "keys" ? 2 * ++repairs - 1 : 2 * repairs,
    label: `load ${table.label}${files.length > 1 ? ` (file ${index + 1} of ${files.length})` : ""}`,
    work: { type: "load", file, whole: files.length === 1 },
  }));
}

export async function loadFile(
  target: Connection,
  pair: TablePair,
  { folder, file, fresh }: { folder: string; file: ExtractFile; fresh: boolean },
  whilePaused: () => Promise<void>,
): Promise<number> {
  const produce = (write: Write): Promise<void> =>
    readExtractFile(folder, pair.table, file, (pieces) => whilePaused().then(() => write(pieces)));
  const encoding = file.encoding ?? commonEncoding(target);
  const rows =
    file.holds === "rows"
      ? await writeRows(target, pair, { format: "text", fresh, encoding }, produce)
      : await removeKeys(target, pair, encoding, produce);
  if (rows !== file.rows) throw countsDiffer(pair.table, file.rows, rows);
  return file.holds === "rows" ? rows : -rows;
}

async function removeKeys(
  target: Connection,
  pair: TablePair,
  encoding: string,
  produce: (write: Write) => Promise<void>,
): Promise<number> {
  const key = new KeySql(pair);
  const { before, after } = suspending(pair, "merge");
  const columns = pair.table.key.map((_, index) => `k${index} text`).join(", ");
  await copyIn(
    target,
    `create temporary table rcdml_keys (${columns}) on commit drop; copy pg_temp.rcdml_keys from stdin`,
    produce,
    encoding,
  );
  const removed = await target.run(
    `${MERGE_SETTINGS}; ${before} delete from ${targetRows(pair)} t using pg_temp.rcdml_keys changed where ${key.matches("changed")}`,
  );
  if (after) await target.run(after);
  return removed;
}
