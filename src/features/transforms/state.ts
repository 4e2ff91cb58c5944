import type { Connection } from "../../postgres/connect/connection.js";
import type { Column } from "../../postgres/sql/columns.js";
import { HOME } from "../../postgres/sql/home.js";
import { readable } from "../../state/onlookers.js";
import type { Destination, Suspension, TransformLine } from "../../state/tables.js";

export interface TransformedColumn extends Pick<Column, "name" | "type" | "base" | "exactBase" | "equalsSchema"> {
  /** What of it can be hashed in an index: its value, only its text, or neither. */
  hashed: "value" | "text" | null;
  /** The ascending sequence that the application will fill it from. */
  sequence: string | null;
}

/** One of the plan's transforms, as it runs. */
export interface CompiledTransform {
  from: string;
  /** The source tables that it reads: one, or the partitions of one. */
  inputs: number[];
  /** The columns of `rows`. */
  reads: { name: string; type: string }[];
  /** A query over `rcdml_rows`, with its names qualified, that gives the output's columns in their order. */
  sql: string;
  /** For each column that is passed on unchanged: its name in the output, and its schema, table and name on the source. */
  origins: [string, string[]][];
}

export interface Dedupe {
  by: string[];
  /** Such as `score` and `desc nulls last`. A term is `bounded` if no value of it is too large for an index. */
  keep: { expression: string; direction: string; bounded: boolean }[];
}

/** A table of the target's that rules fill. Its rows are good for as long as this stays the same. */
export interface TransformedDefinition extends Destination {
  /** Those that the rules give. */
  columns: TransformedColumn[];
  rules: CompiledTransform[];
  dedupe: Dedupe | null;
  /** SQL that gives a transaction the settings under which the rules run. */
  settings: string;
}

export interface TransformedAccess {
  /** The columns of a unique index that finds a row, or a group's winner. With none, we make an index of our own. */
  key: string[] | null;
  suspensions: Suspension[];
  /** Those that any of the table's columns is filled from. */
  sequences: string[];
}

export interface TransformedTable extends TransformedDefinition, TransformedAccess {
  id: number;
  /** It equals its rules run on the raw copies, and every merge keeps it so. */
  built: boolean;
}

export async function readTransformed(target: Connection): Promise<TransformedTable[]> {
  return target.values<TransformedTable>(
    `select definition || access || jsonb_build_object('id', id, 'built', built) from ${HOME}.outputs order by id`,
  );
}

export async function addTransformed(
  target: Connection,
  definition: TransformedDefinition,
  access: TransformedAccess,
): Promise<void> {
  await target.run(
    `with added as (
       insert into ${HOME}.outputs (id, definition, access)
       select min(id), $1, $2 from generate_series(1, (select count(*) + 1 from ${HOME}.outputs)) id
       where id not in (select id from ${HOME}.outputs)
       returning id
     )
     insert into ${HOME}.rules (output, place) select id, generate_series(0, $3 - 1) from added`,
    [definition, access, definition.rules.length],
  );
}

export function inputsOf({ rules }: TransformedDefinition): number[] {
  return rules.flatMap(({ inputs }) => inputs);
}

/** SQL that adds to one rule's line of the row counts. */
export function addToTransformCounts(
  { id }: TransformedTable,
  place: number,
  rowsIn: string,
  produced: string,
): string {
  return `update ${HOME}.rules set rows_in = rows_in + ${rowsIn}, produced = produced + ${produced} where (output, place) = (${id}, ${place})`;
}

/** Rules that are de-duplicated together share a line, since a duplicate belongs to no one of them. */
export function readTransformCounts(target: Connection): Promise<TransformLine[]> {
  return target.rows<TransformLine>(`
    select string_agg(definition -> 'rules' -> place ->> 'from', ', ' order by place) as from, definition #>> '{into,label}' as to,
           sum(rows_in)::int8 as "rowsIn", (sum(produced) - duplicates)::int8 as "rowsOut", duplicates
    from ${readable(target, `${HOME}.outputs`)} join ${HOME}.rules on output = id
    where built
    group by id, definition, duplicates, case when definition ->> 'dedupe' is null then place end
    order by definition #>> '{into,label}' collate "C", min(place)`);
}
