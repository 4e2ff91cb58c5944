import type { Connection } from "../../postgres/connection.js";
import type { Sides } from "../../postgres/crew.js";
import { identifier } from "../../postgres/identifiers.js";
import type { Table } from "../../state/tables.js";

export interface MirrorColumn {
  name: string;
  type: string;
  /** The log does not carry a generated column, so the mirror works it out too. */
  expression: string | undefined;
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

/** A column has the source's type, with domains looked through. Where the target lacks that, or some of its labels, it is text. */
export async function mirrorColumns({ source, target }: Sides, table: Table): Promise<MirrorColumn[]> {
  const own = table.columns.filter(({ builtIn }) => !builtIn).map(({ base }) => base);
  const [ours, theirs] = await Promise.all([readLabels(source, own), readLabels(target, own)]);
  const fits = (type: string): boolean =>
    theirs.has(type) && (ours.get(type) ?? []).every((label) => theirs.get(type)?.includes(label));
  const expressions = table.columns.some(({ generated }) => generated)
    ? await source.rows<{ name: string; expression: string }>(
        `select attname as name, pg_get_expr(adbin, adrelid) as expression
         from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = $1 and attgenerated <> ''`,
        [table.oid],
      )
    : [];
  return table.columns.map(({ name, base, exactBase, builtIn, category }) => ({
    name,
    type: builtIn || fits(base) ? exactBase : category === "A" ? "text[]" : "text",
    expression: expressions.find((each) => each.name === name)?.expression,
  }));
}

export function columnDefinitions(columns: MirrorColumn[]): string {
  const definitions = columns.map(
    ({ name, type, expression }) =>
      `${identifier(name)} ${type}${expression === undefined ? "" : ` generated always as (${expression}) stored`}`,
  );
  return `(${definitions.join(", ")})`;
}
