import { createHash } from "node:crypto";
import { Difference, Refusal } from "../errors.js";
import { counted } from "../plan/quantities.js";
import { ServerError, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { columnList } from "../postgres/sql/columns.js";
import { arrayLiteral, identifier } from "../postgres/sql/identifiers.js";
import { blocker, type Finding } from "../report/finding.js";
import type { Carried } from "../state/extension-rows.js";
import { say, SOURCE, TARGET } from "../words.js";
import type { ExtensionTable } from "./extension-tables.js";

/** They pass through memory, inside the freeze. */
const MOST_ROWS = 100_000;

/** PostGIS looks a column's reference system up as the column is made. */
export function isNeededAtOnce({ extension }: ExtensionTable): boolean {
  return extension.startsWith("postgis");
}

/** Sequences count whether or not the extension says so: some versions of postgis_topology do not. */
export function isConfiguration({ condition, readable, isSequence }: ExtensionTable): boolean {
  return (condition !== null || isSequence) && readable;
}

/** A row and its key as arrays of text, and the key as the operator is shown it. */
export type UserRow = Record<"key" | "texts" | "shown", string>;

interface ConfigurationPair {
  columns: ExtensionTable["columns"];
  keyNames: string[];
  /** SQL for a row's array, and for its key's. */
  texts: string;
  key: string;
  /** SQL for the `UserRow`s that a WHERE clause chooses. */
  select: (where: string | null) => string;
  basis: string;
}

/** How a table is read on both sides: by the columns that both versions of the extension have. It is the same in a rollback. */
export function pairConfiguration(table: ExtensionTable, theirs = table): ConfigurationPair {
  const columns = theirs.columns.filter(({ name }) => table.columns.some((ours) => ours.name === name));
  const names = columns.map(({ name }) => name).toSorted();
  const isShared =
    table.key.length > 0 && String(table.key) === String(theirs.key) && table.key.every((name) => names.includes(name));
  const keyNames = isShared ? table.key : names;
  const listOf = (some: string[]): string => some.map((name) => `${identifier(name)}::text`).join(", ");
  const [texts, key] = [`array[${listOf(names)}]`, `array[${listOf(keyNames)}]`];
  return {
    columns: names.flatMap((name) => columns.filter((column) => column.name === name)),
    keyNames,
    texts,
    key,
    select: (where) =>
      `select ${key}::text as key, ${texts}::text as texts, left(row(${listOf(keyNames)})::text, 200) as shown from only ${table.label} ${where ?? ""}`,
    basis: sumOf(JSON.stringify([[table.since, theirs.since].toSorted(), names])),
  };
}

export function sumOf(text: string): string {
  return createHash("sha256").update(text).digest("base64").slice(0, 16);
}

export function sumsOf(rows: UserRow[]): Record<string, string> {
  return Object.fromEntries(rows.map(({ key, texts }) => [sumOf(key), sumOf(texts)]));
}

interface Carrying {
  /** Otherwise it only tries. */
  lasting: boolean;
  /** The target's own rows are removed. */
  prunes: boolean;
  /** What was brought over before. What lasts is entered here. */
  carried?: Carried;
}

/** Brings the user's rows over, in the target's open transaction. */
export async function carryConfiguration(
  sides: Sides,
  table: ExtensionTable,
  theirs: ExtensionTable[],
  options: Carrying,
): Promise<Finding | undefined> {
  const { target } = sides;
  const twin = theirs.find(({ label }) => label === table.label);
  await target.run("savepoint configuration");
  try {
    await (table.isSequence ? carrySequence : carryRows)(sides, table, twin, options);
    if (!options.lasting) await target.run("rollback to configuration");
    return undefined;
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    await target.run("rollback to configuration");
    const role = await target.value<string>("select quote_ident(current_user)");
    return blocker(
      "extension-rows",
      say`Cannot bring over the rows of ${table.label}, of the extension ${table.extension}: ${error.words}.`,
      error.sqlstate === SQLSTATE.insufficientPrivilege
        ? say`On the ${TARGET}: grant usage on schema ${identifier(table.schema)} to ${role}; grant all on ${table.label} to ${role};`
        : `Install the same version of ${table.extension} on both sides, or make those rows the same by hand.`,
    );
  }
}

async function carrySequence(
  { source, target }: Sides,
  { label }: ExtensionTable,
  theirs?: ExtensionTable,
): Promise<void> {
  const value = await source.value<string | null>("select pg_sequence_last_value($1)::text", [label]);
  if (theirs && value !== null)
    await target.run("select setval($1, $2) where coalesce(pg_sequence_last_value($1) < $2::int8, true)", [
      label,
      value,
    ]);
}

async function carryRows(
  { source, target }: Sides,
  table: ExtensionTable,
  theirs: ExtensionTable | undefined,
  { lasting, prunes, carried = {} }: Carrying,
): Promise<void> {
  const { label, extension } = table;
  const { columns, texts, key, select, basis } = pairConfiguration(table, theirs);
  const found = await source.rows<UserRow>(`${select(table.condition)} limit ${MOST_ROWS + 1}`);
  const rows = found.map(({ texts }) => texts);
  if (rows.length > MOST_ROWS || (rows.length > 0 && !theirs))
    throw new Refusal(
      "extension-rows",
      say`${label} belongs to the extension ${extension}, and ${theirs ? `has more than ${counted(MOST_ROWS, "row")} of yours, which is more than can move` : say`the ${TARGET} lacks it`}.`,
      `Nothing is lost. ${theirs ? "Delete those that are not needed" : "Install the extension there"}, then run the same command again.`,
    );
  if (!theirs) return;

  const earlier = carried[label]?.basis === basis ? carried[label].sums : {};
  if (lasting) carried[label] = { basis, sums: sumsOf(found) };
  // Among a shared target's own rows, only those that we have put there may be replaced.
  const ourKeys = found.flatMap(({ key }) => (sumOf(key) in earlier ? key : []));
  const replaceable = prunes ? "true" : `${key}::text = any (${arrayLiteral(ourKeys)})`;
  const given = "select unnest($1::text[])::text[] as texts";
  const lacking = `${given} except all select ${texts} from only ${label}`;
  const surplus = `select ctid from (select ctid, * from only ${label} ${theirs.condition ?? ""}) own where ${replaceable} and ${texts} not in (${given})`;
  const has = (query: string): Promise<boolean> => target.value<boolean>(`select exists (${query})`, [rows]);
  // Each is asked first, so that a table that is right already needs no privilege to write.
  if ((prunes || ourKeys.length > 0) && (await has(surplus)))
    await target.run(`delete from only ${label} where ctid in (${surplus})`, [rows]);
  if (rows.length === 0 || !(await has(lacking))) return;
  const values = columns.map(({ type }, index) => `texts[${index + 1}]::${type}`).join(", ");
  await target.run(
    `insert into ${label} (${columnList(columns)}) overriding system value select ${values} from (${lacking}) lacking`,
    [rows],
  );
  if (await has(lacking))
    throw new Difference(
      "extension-rows",
      say`The rows of ${label} are not the same on the ${TARGET} as on the ${SOURCE}.`,
      `Install the same version of ${extension} on both sides.`,
    );
}
