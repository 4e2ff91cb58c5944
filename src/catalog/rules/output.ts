import { isDeepStrictEqual } from "node:util";
import { readSuspensions } from "../../apply/suspensions.js";
import type { Transform } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connection.js";
import { identifier } from "../../postgres/identifiers.js";
import { ServerError } from "../../postgres/sqlstate.js";
import { insertIntoOutput, ruleOver, soughtColumns } from "../../state/output-sql.js";
import type { OutputAccess, OutputColumn, OutputDefinition, Rule } from "../../state/outputs.js";
import type { CatalogColumn, CatalogTable } from "../relations.js";
import { parseDedupe } from "./dedupe.js";
import { columnDefinitions, type MirrorColumn } from "./mirrors.js";
import { onTrial, type ParsedQuery } from "./query.js";
import { Unfit } from "./unfit.js";

/** A rule whose tables have been found, and whose query is fit to run. */
export interface ParsedRule {
  transform: Transform;
  from: CatalogTable;
  inputs: number[];
  reads: MirrorColumn[];
  query: ParsedQuery;
}

export interface PlannedOutput {
  definition: OutputDefinition;
  access: OutputAccess;
}

/** Sets the rules that fill one table beside that table. */
export async function planOutput(
  target: Connection,
  table: CatalogTable,
  rules: ParsedRule[],
  searchPath: string,
): Promise<PlannedOutput> {
  const given = givenColumns(table, rules);
  const feeds = await readFeeds(target, table);
  const { oid, schema, name, label } = table;
  const definition: OutputDefinition = {
    into: { oid, schema, name, label },
    partitioned: table.kind === "partitioned",
    columns: await describeColumns(target, given, feeds),
    rules: rules.map((rule) => toRule(rule, given)),
    dedupe: null,
  };
  for (const rule of definition.rules) await tryInserting(target, definition, rule);

  const [dedupe, ...others] = rules.map(({ transform }) => transform.dedupe);
  if (others.some((other) => !isDeepStrictEqual(other, dedupe)))
    throw new Unfit("has another dedupe than a rule that fills the same table", "Give them the same, or none.");
  if (dedupe) definition.dedupe = await parseDedupe(target, definition, dedupe, searchPath);

  const sought = soughtColumns(definition).map((column) => column.name);
  const key = table.indexes.find(
    ({ unique, notNull, deferrable, columns }) =>
      unique && notNull && !deferrable && columns.every((column) => sought.includes(column)),
  );
  const suspensions = (await readSuspensions(target)).get(oid) ?? [];
  return { definition, access: { key: key?.columns ?? null, suspensions, sequences: feeds.map((feed) => feed.name) } };
}

function givenColumns(table: CatalogTable, rules: ParsedRule[]): CatalogColumn[] {
  const [names = [], ...others] = rules.map(({ query }) => query.columns.map(({ name }) => name).toSorted());
  if (others.some((other) => !isDeepStrictEqual(other, names)))
    throw new Unfit(
      "gives other columns than a rule that fills the same table",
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

async function describeColumns(target: Connection, given: CatalogColumn[], sequences: Feed[]): Promise<OutputColumn[]> {
  const hashable = new Set<string>();
  for (const type of new Set(given.map(({ base }) => base))) {
    await onTrial(target, () => target.run(`select hash_array_extended(array[null::${type}], 0)`)).then(
      () => hashable.add(type),
      (error: unknown) => {
        if (!(error instanceof ServerError)) throw error;
      },
    );
  }
  return given.map(({ name, number, type, base, exactBase, equalsSchema }) => ({
    name,
    type,
    base,
    exactBase,
    equalsSchema,
    hashable: hashable.has(base),
    sequence:
      (/^(smallint|integer|bigint)$/.test(base) && sequences.find((each) => each.number === number)?.name) || null,
  }));
}

function toRule({ from, inputs, reads, query }: ParsedRule, given: CatalogColumn[]): Rule {
  // A bare literal or NULL comes out of a query as text, and so does a type that the target lacks.
  const values = given.map(({ name, base, category }) => {
    const isText = query.columns.some((column) => column.name === name && column.isText);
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

function tryInserting(target: Connection, output: OutputDefinition, rule: Rule): Promise<number> {
  const columns = columnDefinitions(rule.reads.map((column) => ({ ...column, expression: undefined })));
  return onTrial(target, () =>
    target.run(`
      create temporary table rcdml_trial ${columns};
      explain ${insertIntoOutput(output)} select * from ${ruleOver(rule, "pg_temp.rcdml_trial")} result`),
  );
}

type Feed = { number: number; name: string };

/** The ascending sequences that a table's columns are filled from, by the columns' numbers. */
function readFeeds(target: Connection, { oid }: CatalogTable): Promise<Feed[]> {
  return target.rows<Feed>(
    `select number, seqrelid::regclass::text as name
     from (
       select refobjsubid, objid from pg_depend where classid = 'pg_class'::regclass and refobjid = $1 and deptype = 'i'
       union
       select adnum, refobjid from pg_attrdef d join pg_depend on classid = d.tableoid and objid = d.oid
       where adrelid = $1 and refclassid = 'pg_class'::regclass
     ) feeds (number, sequence)
     join pg_sequence on seqrelid = sequence and seqincrement > 0
     order by 1, 2`,
    [oid],
  );
}
