import { readTargetPins } from "../../apply/pins.js";
import { suspending } from "../../apply/suspensions.js";
import { columnsThatCall } from "../../catalog/generated-columns.js";
import { redoCommand, Refusal } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { literal } from "../../postgres/sql/identifiers.js";
import { forgetRanges } from "../../state/ranges.js";
import { oidsOf, type Table, type TablePair, targetRows } from "../../state/tables.js";
import { say, SOURCE, TARGET, type Text } from "../../words.js";
import type { Migration } from "../migration.js";
import { followSchema } from "./schema-changes.js";

/**
 * When the function behind a stored generated column is replaced, the source's rows keep their values, even through an update of
 * another column. The target computes the column anew for each row that it replaces. So two equal tables can part at any moment,
 * unless every row has the value that it would get now.
 */
export function callsUsersFunction({ storage }: Table): boolean {
  return storage.routines !== undefined;
}

/** Leaves such tables, of those given, with no old value on the target. A checksum then shows whether the source has one. */
export async function readyGeneratedColumns(migration: Migration, oids: number[]): Promise<Table[]> {
  const { source, target, followsSchema } = migration;
  const pairs = [...(await migration.pairs({ reread: true })).values()].filter(
    ({ table }) => oids.includes(table.oid) && callsUsersFunction(table),
  );
  const old: Table[] = [];
  for (const pair of pairs) if (await hasOldValues(target, pair)) old.push(pair.table);
  if (old[0] && !followsSchema) throw await refuseOldValues(source, old[0], say`run: ${redoCommand([old[0].label])}`);
  if (old[0]) await followSchema(migration, oidsOf(old));
  const tables = pairs.map(({ table }) => table);
  await forgetRanges(target, oidsOf(tables));
  return tables;
}

/** Asked of the target, so that no function of the user's runs on the source. */
async function hasOldValues(target: Connection, pair: TablePair): Promise<boolean> {
  const columns = await target.values<string>(
    `select format('%I::text is distinct from (%s)::%s::text', attname, pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod))
     from ${columnsThatCall("$1")}`,
    [pair.into.oid],
  );
  if (columns.length === 0) return false;
  const pins = (await readTargetPins(target)).filter(({ tables }) => tables.includes(pair.into.oid));
  const { before, after } = suspending({ suspensions: pins }, "merge");
  const count = await target.transaction(async () => {
    await target.run(before);
    const found = await target.value<number>(`select count(*) from ${targetRows(pair)} where ${columns.join(" or ")}`);
    await target.run(after);
    return found;
  });
  return count > 0;
}

/** A generated column that differs although the rest of its rows is equal. */
export interface Miscomputed {
  table: Table;
  column: string;
  /** The source has values that it would not compute now. */
  isStale: boolean;
}

export async function explainMiscomputed(source: Connection, { table, column, isStale }: Miscomputed): Promise<Text> {
  if (isStale) return (await refuseOldValues(source, table, "run the same command again.", column)).words;
  return say`The generated column ${column} of ${table.label} differs, since what computes it is defined differently on the ${TARGET}, or reads a table or a setting.\nNothing is lost. Give the ${TARGET} the same as the ${SOURCE} has, then run: ${redoCommand([table.label])}`;
}

/** For a table whose generated values cannot be made the source's. */
export async function refuseOldValues(
  source: Connection,
  { oid, label }: Table,
  then: Text,
  column?: string,
): Promise<Refusal> {
  const columns =
    column === undefined
      ? columnsThatCall("$1")
      : `pg_attrdef join pg_attribute generated on (attrelid, attnum) = (adrelid, adnum) where adrelid = $1 and attname = ${literal(column)}`;
  // An update computes the column anew only if it sets one that the expression reads.
  const { inputs, outputs, root } = await source.row<{ inputs: string | null; outputs: string; root: string }>(
    String.raw`
    select string_agg(distinct input || ' = ' || input, ', ') as inputs, string_agg(format('alter %I drop expression', attname), ', ') as outputs,
           coalesce(pg_partition_root($1::oid), $1::oid::regclass)::text as root
    from (
      select attname, (
        select min(quote_ident(read.attname)) from regexp_matches(adbin::text, ':varattno (\d+)', 'g') var, pg_attribute read
        where (read.attrelid, read.attnum) = (adrelid, var[1]::int2) and read.attidentity <> 'a') as input
      from ${columns}) computed`,
    [oid],
  );
  return new Refusal(
    "old-values",
    say`${label} differs, as it does when what computes a generated column has been changed. The ${SOURCE} keeps the old values, and the ${TARGET} can only compute new ones.`,
    say`Nothing is lost. Run one of these on the ${SOURCE}, then ${then}\n${inputs ? `  To compute the values anew: update ${label} set ${inputs};\n` : ""}  To keep them, in a plain column: alter table ${root} ${outputs};`,
  );
}
