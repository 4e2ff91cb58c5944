import { readSuspensions } from "../../apply/suspensions.js";
import { emptyTable } from "../../copy/rows/empty.js";
import { Difference, Refusal } from "../../errors.js";
import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import { inBatchesOfTables, LOCKS_BESIDE_DROPPED_TABLE } from "../../postgres/locks/lock-table.js";
import { alterPolitely } from "../../postgres/locks/locks.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { literal, qualified } from "../../postgres/sql/identifiers.js";
import type { Relation } from "../../state/tables.js";
import { REPLAN } from "../../state/tasks.js";
import { losersOf } from "./sql.js";
import { readTransformed, type TransformedTable } from "./state.js";
import { LOOKUP_INDEX, piecesOf } from "./tasks.js";

/** Checks the counts of an output whose tasks are done, and has merges keep it from then on. */
export async function completeTransformed(target: Connection, transformed: TransformedTable): Promise<void> {
  const off = (problem: string): Difference =>
    new Difference(
      "counts-off",
      `The counts of ${transformed.into.label} are off: ${problem}. Something other than rcdml has written to the target.`,
      "Copy the transform's table again with: rcdml bulk-copy --redo TABLE",
    );
  for (const [place, { from, inputs }] of transformed.rules.entries()) {
    const { read, held } = await target.row<{ read: number; held: number }>(
      `select rows_in as read, (select coalesce(sum(rows), 0)::int8 from ${HOME}.tables where oid = any ($3)) as held
       from ${HOME}.rules where (output, place) = ($1, $2)`,
      [transformed.id, place, inputs],
    );
    if (read !== held) throw off(`rcdml counted ${counted(held, "row")} of ${from}, and the transform found ${read}`);
  }
  const { produced, ranked } = await target.row<{ produced: number; ranked: number }>(
    `select winners + duplicates as ranked, (select sum(produced)::int8 from ${HOME}.rules where output = id) as produced
     from ${HOME}.outputs where id = $1`,
    [transformed.id],
  );
  if (transformed.dedupe && ranked !== produced)
    throw off(`its transforms gave ${counted(produced, "row")}, and ${ranked} were de-duplicated`);
  await target.run(
    `drop table if exists ${piecesOf(transformed)}; update ${HOME}.outputs set built = true where id = ${transformed.id}`,
  );
}

/**
 * Leaves the chosen outputs as we found them, empty and with their indexes, and forgets them. Call it in replica mode, in
 * a transaction that has locked the queue.
 */
export async function dropTransformed(
  target: Connection,
  chosen: (transformed: TransformedTable) => boolean,
): Promise<number> {
  const outputs = (await readTransformed(target)).filter(chosen);
  for (const transformed of outputs) {
    const { id, into } = transformed;
    // The operator may have made the table anew, to try another shape.
    const [name] = await target.rows<Relation & { truncatable: boolean }>(
      `select c.oid, nspname as schema, relname as name, c.oid::regclass::text as label,
              not exists (select from pg_constraint where contype = 'f' and (confrelid = c.oid or confrelid in (select relid from pg_partition_tree(c.oid)))) as truncatable
       from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = $1`,
      [into.oid],
    );
    const renamed = name && qualified(name) !== qualified(into);
    if (renamed && !transformed.built)
      throw new Refusal(
        "transform",
        `${into.label} was renamed to ${name.label} while it was being built.`,
        "Rename it back, or drop it, then run the same command again.",
      );
    for (const { drop } of await readLookupIndexes(target, [transformed])) await target.run(drop);
    // One that was renamed is being kept.
    if (name && !renamed) {
      const suspensions = (await readSuspensions(target)).get(into.oid) ?? [];
      await emptyTable(target, { ...name, into: name, partitioned: transformed.partitioned, suspensions });
      await restoreIndexes(target, transformed);
    }
    await target.run(`
      drop table if exists ${piecesOf(transformed)}, ${qualified(losersOf(transformed))};
      delete from ${HOME}.tasks where table_oid = ${id};
      delete from ${HOME}.rules where output = ${id};
      delete from ${HOME}.outputs where id = ${id}`);
  }
  return outputs.length;
}

/** Each in a transaction of its own, since each may need a thousand locks. */
export async function dropUnbuilt(target: Connection): Promise<void> {
  for (const { id } of (await readTransformed(target)).filter(({ built }) => !built))
    await target.transaction(() => dropTransformed(target, (transformed) => transformed.id === id), REPLAN);
}

async function restoreIndexes(target: Connection, { id, into }: TransformedTable): Promise<void> {
  const statements = await target.values<string>(
    `select work ->> 'sql' from ${HOME}.tasks where table_oid = $1 and not done and work ? 'restores' order by id`,
    [id],
  );
  for (const sql of statements) {
    await target
      .run(sql)
      .catch(
        cannot(
          `put back an index of ${into.label}, which was taken off for the load`,
          "Undo what has changed that table, or drop it, then run the same command again.",
        ),
      );
  }
}

function readLookupIndexes(target: Connection, outputs: TransformedTable[]): Promise<(Relation & { drop: string })[]> {
  return target.rows(
    `select t.oid, nspname as schema, t.relname as name, t.oid::regclass::text as label, 'drop index ' || indexrelid::regclass as drop
     from pg_index join pg_class i on i.oid = indexrelid join pg_class t on t.oid = indrelid join pg_namespace n on n.oid = t.relnamespace
     where i.relname = ${literal(LOOKUP_INDEX)} || t.oid
       and (t.oid = any ($1) or exists (select from pg_partition_ancestors(t.oid) where relid = any ($1)))`,
    [outputs.map(({ into }) => into.oid)],
  );
}

/** The application may be using the tables by now. */
export async function dropLookupIndexes(target: Connection, patience: number): Promise<void> {
  for (const table of await readLookupIndexes(target, await readTransformed(target)))
    await alterPolitely(target, table, table.drop, patience);
}

/** Drops the raw copies and the duplicates in batches. Dropping their schema would lock them all at once. */
export async function dropWorkTables(target: Connection): Promise<void> {
  const tables = await target.rows<{ oid: number; name: string }>(`
    select oid, oid::regclass::text as name from pg_class
    where relnamespace = '${STAGING}'::regnamespace and relkind = 'r' and relname ~ '_\\d+$'`);
  for (const batch of await inBatchesOfTables(target, tables, ({ oid }) => oid, LOCKS_BESIDE_DROPPED_TABLE))
    await target.run(`drop table ${batch.map(({ name }) => name).join(", ")} cascade`);
}
