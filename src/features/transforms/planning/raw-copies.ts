import type { CatalogTable } from "../../../catalog/relations.js";
import type { Connection } from "../../../postgres/connect/connection.js";
import type { Sides } from "../../../postgres/connect/workers.js";
import { identifier } from "../../../postgres/sql/identifiers.js";
import type { Table } from "../../../state/tables.js";

export interface RawCopyColumn {
  name: string;
  /** With its collation, if it has one of its own. */
  type: string;
  /** The log does not carry a generated column, so the raw copy works it out too. */
  expression?: string;
  /** The source's collation, which the target does not have. */
  lacks?: string;
}

/** The given types that exist, each with its labels if it is an enum or an array of one. */
async function readLabels(connection: Connection, types: string[]): Promise<Map<string, string[]>> {
  const found = await connection.rows<{ name: string; labels: string[] }>(
    `select name, array(select enumlabel::text from pg_enum where enumtypid in (t.oid, typelem)) as labels
     from unnest($1::text[]) name join pg_type t on t.oid = to_regtype(name)`,
    [types],
  );
  return new Map(found.map(({ name, labels }) => [name, labels]));
}

/** By the names of the columns that do not have the database's. */
async function readCollations(connection: Connection, tableOid: number): Promise<Map<string, string>> {
  const found = await connection.rows<{ name: string; collation: string }>(
    `select attname as name, attcollation::regcollation::text as collation
     from pg_attribute where attrelid = $1 and attnum > 0 and attcollation not in (0, '"default"'::regcollation)`,
    [tableOid],
  );
  return new Map(found.map(({ name, collation }) => [name, collation]));
}

function collated(type: string, collation: string | undefined): string {
  return collation === undefined ? type : `${type} collate ${collation}`;
}

/** A column has the source's type, with domains looked through. Where the target lacks that, or some of its labels, it is text. */
export async function rawCopyColumns({ source, target }: Sides, table: Table): Promise<RawCopyColumn[]> {
  const own = table.columns.filter(({ builtIn }) => !builtIn).map(({ base }) => base);
  const [ours, theirs] = await Promise.all([readLabels(source, own), readLabels(target, own)]);
  const fits = (type: string): boolean =>
    theirs.has(type) && (ours.get(type) ?? []).every((label) => theirs.get(type)?.includes(label));
  const collations = await readCollations(source, table.oid);
  const absent = await target.values<string>(
    "select name from unnest($1::text[]) name where to_regcollation(name) is null",
    [[...collations.values()]],
  );
  const expressions = table.columns.some(({ generated }) => generated)
    ? await source.rows<{ name: string; expression: string }>(
        `select attname as name, pg_get_expr(adbin, adrelid) as expression
         from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = $1 and attgenerated <> ''`,
        [table.oid],
      )
    : [];
  return table.columns.map(({ name, base, exactBase, builtIn, category }) => {
    const lacks = absent.find((collation) => collation === collations.get(name));
    const type = builtIn || fits(base) ? exactBase : category === "A" ? "text[]" : "text";
    return {
      name,
      lacks,
      type: collated(type, lacks === undefined ? collations.get(name) : undefined),
      expression: expressions.find((each) => each.name === name)?.expression,
    };
  });
}

/** Of a table of the target's that gets the source's rows, and so serves as their raw copy. */
export async function ownColumns(target: Connection, table: CatalogTable): Promise<RawCopyColumn[]> {
  const collations = await readCollations(target, table.oid);
  return table.columns.map(({ name, exactBase }) => ({ name, type: collated(exactBase, collations.get(name)) }));
}

export function columnDefinitions(columns: RawCopyColumn[]): string {
  const definitions = columns.map(
    ({ name, type, expression }) =>
      `${identifier(name)} ${type}${expression === undefined ? "" : ` generated always as (${expression}) stored`}`,
  );
  return `(${definitions.join(", ")})`;
}
