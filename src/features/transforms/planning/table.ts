import { isDeepStrictEqual } from "node:util";
import type { CatalogColumn, CatalogTable } from "../../../catalog/relations.js";
import { asError } from "../../../errors.js";
import type { Transform } from "../../../plan/plan.js";
import { listed } from "../../../plan/quantities.js";
import type { Connection } from "../../../postgres/connect/connection.js";
import { ServerError } from "../../../postgres/connect/sqlstate.js";
import { identifier } from "../../../postgres/sql/identifiers.js";
import { insertIntoTransformed, transformOver, underSettings } from "../sql.js";
import type { CompiledTransform, TransformedAccess, TransformedColumn, TransformedDefinition } from "../state.js";
import { type Feed, planAccess, readFeeds } from "./access.js";
import { parseDedupe } from "./dedupe.js";
import { onTrial, type ParsedQuery } from "./query.js";
import { columnDefinitions, type RawCopyColumn } from "./raw-copies.js";
import { requireNoMoment } from "./timing.js";
import { Unfit } from "./unfit.js";

/** A rule whose tables have been found, and whose query is fit to run. */
export interface ParsedTransform {
  transform: Transform;
  from: CatalogTable;
  inputs: number[];
  reads: RawCopyColumn[];
  query: ParsedQuery;
}

export interface PlannedTable {
  definition: TransformedDefinition;
  access: TransformedAccess;
}

/** Sets the rules that fill one table beside that table. */
export async function planTransformed(
  target: Connection,
  table: CatalogTable,
  rules: ParsedTransform[],
  settings: string,
): Promise<PlannedTable> {
  const given = givenColumns(table, rules);
  const feeds = await readFeeds(target, table);
  const { oid, schema, name, label } = table;
  const definition: TransformedDefinition = {
    into: { oid, schema, name, label },
    partitioned: table.kind === "partitioned",
    columns: await describeColumns(target, given, feeds),
    rules: rules.map((transform) => toRule(transform, given)),
    dedupe: null,
    settings,
  };
  for (const transform of definition.rules) await tryInserting(target, definition, transform);

  const [dedupe, ...others] = rules.map(({ transform }) => transform.dedupe);
  if (others.some((other) => !isDeepStrictEqual(other, dedupe)))
    throw new Unfit("has another dedupe than a transform that fills the same table", "Give them the same, or none.");
  if (dedupe) definition.dedupe = await parseDedupe(target, definition, dedupe);

  return { definition, access: await planAccess(target, table, definition, feeds) };
}

function givenColumns(table: CatalogTable, rules: ParsedTransform[]): CatalogColumn[] {
  const [names = [], ...others] = rules.map(({ query }) => query.columns.map(({ name }) => name).toSorted());
  if (others.some((other) => !isDeepStrictEqual(other, names)))
    throw new Unfit(
      "gives other columns than a transform that fills the same table",
      "Have them give the same columns, with NULL where need be.",
    );
  const strangers = names.filter((name) => !table.columns.some((column) => column.name === name));
  if (strangers.length > 0 || names.length === 0)
    throw new Unfit(
      names.length === 0 ? "gives no column" : `gives ${listed(strangers.map(identifier))}, which ${table.label} lacks`,
      `Name each result with AS, after one of its columns: ${listed(
        table.columns.map(({ name }) => name),
        30,
      )}.`,
    );
  const unfilled = table.columns.filter(({ name, required }) => required && !names.includes(name));
  if (unfilled.length > 0)
    throw new Unfit(
      `gives no ${listed(unfilled.map(({ name }) => identifier(name)))}, which ${table.label} needs`,
      "Add it to the select, or give it a default.",
    );
  // The target works out a generated column for itself, so that `select *` serves for a table that has one.
  return table.columns.filter(({ name, generated }) => names.includes(name) && !generated);
}

async function describeColumns(
  target: Connection,
  given: CatalogColumn[],
  sequences: Feed[],
): Promise<TransformedColumn[]> {
  const works = (sql: string): Promise<boolean> =>
    onTrial(target, () => target.run(sql)).then(
      () => true,
      (error: unknown) => (error instanceof ServerError ? false : Promise.reject(asError(error))),
    );
  const hashed = new Map<string, TransformedColumn["hashed"]>();
  for (const type of new Set(given.map(({ base }) => base))) {
    if (await works(`select hash_array_extended(array[null::${type}], 0)`)) hashed.set(type, "value");
    else if (
      await works(`create temporary table rcdml_trial (v ${type}); create index on pg_temp.rcdml_trial ((v::text))`)
    )
      hashed.set(type, "text");
  }
  return given.map(({ name, number, type, base, exactBase, equalsSchema }) => ({
    name,
    type,
    base,
    exactBase,
    equalsSchema,
    hashed: hashed.get(base) ?? null,
    sequence:
      (/^(smallint|integer|bigint)$/.test(base) && sequences.find((each) => each.number === number)?.name) || null,
  }));
}

function toRule({ from, inputs, reads, query }: ParsedTransform, given: CatalogColumn[]): CompiledTransform {
  // A bare literal or NULL comes out of a query as text, and so does a type that the target lacks.
  const values = given.map(({ name, base, category }) => {
    const isText = query.columns.some((column) => column.name === name && column.isText);
    if (isText && category === "D") requireNoMoment(query.sql);
    return `${identifier(name)}${isText && category !== "S" ? `::${base}` : ""} as ${identifier(name)}`;
  });
  return {
    inputs,
    from: from.label,
    reads: reads.map(({ name, type }) => ({ name, type })),
    sql: `select ${values.join(", ")} from (${query.sql}) result`,
    origins: query.columns.flatMap(({ name, origin }) =>
      origin === undefined ? [] : [[name, [from.schema, from.name, origin]]],
    ),
  };
}

function tryInserting(
  target: Connection,
  transformed: TransformedDefinition,
  transform: CompiledTransform,
): Promise<number> {
  const columns = columnDefinitions(transform.reads);
  return onTrial(target, () =>
    target.run(`
      create temporary table rcdml_trial ${columns};
      ${underSettings(transformed, `explain ${insertIntoTransformed(transformed)} select * from ${transformOver(transform, "pg_temp.rcdml_trial")} result`)}`),
  );
}
