import { suspending } from "../../apply/suspensions.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { columnList } from "../../postgres/sql/columns.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import { cutIntoSlices, readLeaves, type Slice } from "../../postgres/sql/pages.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import { type NewTask, type Stage, STAGE } from "../../state/tasks.js";
import { liftIndexes } from "./lifted-indexes.js";
import {
  advanceSequences,
  fingerprint,
  insertIntoTransformed,
  losersOf,
  queueOrder,
  ranking,
  shapedLike,
  soughtColumns,
  transformOver,
  underSettings,
} from "./sql.js";
import { addToTransformCounts, type TransformedTable } from "./state.js";

/** Of a raw copy: what one task transforms, and what one piece of a de-duplication comes from, which then sorts in memory. */
const [LARGEST_SLICE, PIECE, SMALLEST_PIECE] = [64 << 20, 32 << 20, 4 << 20];
/** Each transform locks every piece, and dropping one takes a few locks. A small lock table allows fewer. */
const [MOST_PIECES, LOCKS_OF_PIECE] = [256, 6];
/** Begins the name of an index that we add to the operator's table, for merges to find rows by. */
export const LOOKUP_INDEX = "rcdml_lookup_";

/** Holds the rules' rows between their transform and their de-duplication, with each group in one of its partitions. */
export function piecesOf({ id }: TransformedTable): string {
  return `${STAGING}.pieces_${id}`;
}

export interface Sizing {
  chunk: number;
  jobs: number;
  targetVersion: number;
}

/** Readies an empty output, in the caller's transaction, and returns the tasks that fill it. */
export async function prepareTransformed(
  target: Connection,
  transformed: TransformedTable,
  pairs: Map<number, TablePair>,
  { chunk, jobs, targetVersion }: Sizing,
): Promise<NewTask[]> {
  const { label } = transformed.into;
  const slices: (Slice & { place: number })[] = [];
  for (const [place, { inputs }] of transformed.rules.entries()) {
    const rawCopies = inputs.map((oid) => (pairs.get(oid) as TablePair).into.oid);
    const cut = await cutIntoSlices(target, rawCopies, Math.min(chunk, LARGEST_SLICE), targetVersion);
    slices.push(...cut.map((slice) => ({ ...slice, place })));
  }
  const bytes = slices.reduce((sum, slice) => sum + slice.bytes, 0);
  const piece = Math.min(chunk, PIECE, Math.max(bytes / jobs, SMALLEST_PIECE));
  const most = await batchSize(target, { most: MOST_PIECES, locks: Math.max(LOCKS_OF_PIECE, jobs) });
  const pieces = transformed.dedupe ? Math.max(1, Math.min(most, Math.ceil(bytes / piece))) : 0;
  if (transformed.dedupe) await target.run(tablesAside(transformed, pieces));
  const leaves = await readLeaves(target, [transformed.into.oid]);
  const { builds, attach } = await liftIndexes(target, transformed.into.oid, (sql) => underSettings(transformed, sql));

  const tasks: NewTask[] = [];
  const add = (stage: Stage, name: string, weight: number, sql: string, restoring?: { step: number }): void =>
    void tasks.push({
      stage,
      step: restoring?.step,
      label: name,
      tableOid: transformed.id,
      weight: Math.round(weight),
      work: { type: "sql", sql: underSettings(transformed, sql), restores: restoring && true },
    });
  slices.forEach((slice, index) =>
    add(
      STAGE.transform,
      `transform ${transformed.rules[slice.place]?.from} to ${label}${nth(index, slices.length)}`,
      slice.bytes,
      transform(transformed, slice),
    ),
  );
  for (let index = 0; index < pieces; index++)
    add(STAGE.dedupe, `de-duplicate ${label}${nth(index, pieces)}`, bytes / pieces, deduplicate(transformed, index));
  for (const build of builds) add(STAGE.index, build.label, bytes / leaves.length, build.sql, { step: 0 });
  for (const leaf of transformed.key ? [] : leaves) {
    const sql = `create index ${LOOKUP_INDEX}${leaf.oid} on ${qualified(leaf)} (${fingerprint(soughtColumns(transformed))})`;
    add(STAGE.index, `index ${leaf.label} for merges`, bytes / leaves.length, sql);
  }
  if (transformed.dedupe)
    add(STAGE.index, `index ${losersOf(transformed).label}`, bytes / pieces, indexLosers(transformed));
  if (attach) add(STAGE.index, `attach the indexes of ${label}`, 0, attach, { step: 1 });
  const analyze = [`analyze ${qualified(transformed.into)}`, ...advanceSequences(transformed, targetRows(transformed))];
  add(STAGE.analyze, `analyze ${label}`, bytes, analyze.join(";"));
  return tasks;
}

function nth(index: number, count: number): string {
  return count > 1 ? ` (${index + 1} of ${count})` : "";
}

function tablesAside(transformed: TransformedTable, pieces: number): string {
  const [losers, all] = [qualified(losersOf(transformed)), piecesOf(transformed)];
  const partitions = Array.from(
    { length: pieces },
    (_, piece) =>
      `create table ${all}_${piece} partition of ${all} for values with (modulus ${pieces}, remainder ${piece}) with (autovacuum_enabled = off);`,
  );
  return `
    create table ${losers} ${shapedLike(transformed)};
    alter table ${losers} replica identity full;
    create table ${all} (like ${losers}) partition by hash (${columnList(soughtColumns(transformed))});
    ${partitions.join("\n")}`;
}

function transform(transformed: TransformedTable, { place, from }: Slice & { place: number }): string {
  const { before, after } = transformed.dedupe ? { before: "", after: "" } : suspending(transformed, "load");
  const insert = transformed.dedupe ? `insert into ${piecesOf(transformed)}` : insertIntoTransformed(transformed);
  return `${before}
    with written as (${insert} select * from ${transformOver(transformed.rules[place] as TransformedTable["rules"][number], from)} result returning 1)
    ${addToTransformCounts(transformed, place, `(select count(*) from ${from})`, "(select count(*) from written)")} ${after}`;
}

function deduplicate(transformed: TransformedTable, piece: number): string {
  const { before, after } = suspending(transformed, "load");
  const columns = columnList(transformed.columns);
  const group = soughtColumns(transformed).map(({ name }) => identifier(name));
  return `set local work_mem = '160MB'; ${before}
    with
    ranked as materialized (
      select *, row_number() over (partition by ${group.join(", ")} order by ${ranking(transformed)}) as rcdml_rank
      from ${piecesOf(transformed)}_${piece}
    ),
    won as (${insertIntoTransformed(transformed)} select ${columns} from ranked where rcdml_rank = 1 returning 1),
    lost as (insert into ${qualified(losersOf(transformed))} select ${columns} from ranked where rcdml_rank > 1 returning 1)
    update ${HOME}.outputs set winners = winners + (select count(*) from won), duplicates = duplicates + (select count(*) from lost)
    where id = ${transformed.id};
    truncate ${piecesOf(transformed)}_${piece} ${after}`;
}

/** One finds the next in line of a group, however large that is, and the other finds one row. */
function indexLosers(transformed: TransformedTable): string {
  const losers = qualified(losersOf(transformed));
  return `
    create index on ${losers} (${queueOrder(transformed)});
    create index on ${losers} (${fingerprint(transformed.columns)});
    analyze ${losers}`;
}
