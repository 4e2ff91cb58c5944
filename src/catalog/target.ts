import { readTargetPins } from "../apply/pins.js";
import { readSuspensions } from "../apply/suspensions.js";
import { blaming, Refusal } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import { type Column, type ColumnPair, layoutOf } from "../postgres/sql/columns.js";
import { HOME } from "../postgres/sql/home.js";
import { identifier, qualified, type QualifiedName } from "../postgres/sql/identifiers.js";
import { findOtherFields } from "../postgres/sql/layout.js";
import { namedIn, type Renaming, textIn } from "../postgres/sql/renames.js";
import { crossingOf, isUtc } from "../postgres/sql/zones.js";
import { rawCopyName, type Table, type TablePair, type Updating } from "../state/tables.js";
import { say, SOURCE, TARGET, type Text } from "../words.js";
import { chooseFinders } from "./finders.js";
import { type CatalogTable, readCatalogTables } from "./relations.js";
import { readUpdating } from "./updating.js";

export function byName(tables: CatalogTable[]): (table: QualifiedName) => CatalogTable | undefined {
  const found = new Map(tables.map((table) => [qualified(table), table]));
  return (table) => found.get(qualified(table));
}

/** Finds, among a database's own tables, the one that stands for a table of the other's. */
export function twinsIn(database: Renaming, tables: CatalogTable[]): ReturnType<typeof byName> {
  const find = byName(tables);
  return (table) => find(namedIn(database, table));
}

export async function readTwins(database: Connection): Promise<ReturnType<typeof byName>> {
  return twinsIn(database, await readCatalogTables(database));
}

/** The source's table with the names that the target has for it, and for its types. For what the operator is to run there. */
export function asOn(target: Renaming, table: Table): Table {
  if (target.renames.length === 0) return table;
  const columns = table.columns.map((column) => ({ ...column, type: textIn(target, column.type) }));
  return { ...namedIn(target, table), label: textIn(target, table.label), columns };
}

/** Why the target's table cannot take the source's rows. Each problem comes with the SQL that fixes it. */
export function findMisfits(table: Table, found: CatalogTable | undefined): { problem: Text; fix: Text }[] {
  if (!found || found.kind === "foreign") {
    return [
      {
        problem: say`The ${TARGET} has no table ${table.label}.`,
        fix: say`Create it on the ${TARGET}, or leave it out with tables.exclude.`,
      },
    ];
  }
  const alter = say`On the ${TARGET}: alter table ${table.label}`;
  const theirs = new Map(found.columns.map((column) => [column.name, column]));
  const misfits = table.columns.flatMap<{ problem: Text; fix: Text }>((ours) => {
    const { name, type, generated } = ours;
    const column = theirs.get(name);
    theirs.delete(name);
    if (!column) {
      return [
        {
          problem: say`The ${TARGET}'s ${table.label} has no column ${identifier(name)}.`,
          fix: say`${alter} add ${identifier(name)} ${type}; Give it the default and the constraints that it has on the ${SOURCE}.`,
        },
      ];
    }
    const fields = findOtherFields(layoutOf(ours), layoutOf(column));
    if (fields) {
      const list = (names: string[]): string => `(${names.map(identifier).join(", ")})`;
      return [
        {
          problem: say`Column ${identifier(name)} of ${table.label} (${type}) holds a composite type with the fields ${list(fields.from)} on the ${SOURCE} and ${list(fields.to)} on the ${TARGET}.`,
          fix: say`Give the type the same fields on the ${TARGET}, in the same order.`,
        },
      ];
    }
    if (column.generated === generated) return [];
    return [
      {
        problem: `Column ${identifier(name)} of ${table.label} is generated on one side only.`,
        fix: say`Define it on the ${TARGET} as the ${SOURCE} does.`,
      },
    ];
  });
  const unfilled = [...theirs.values()].filter(({ required }) => required);
  return misfits.concat(
    unfilled.map(({ name }) => ({
      problem: say`The ${TARGET}'s ${table.label} has a column ${identifier(name)} that the ${SOURCE} lacks, and it needs a value.`,
      fix: say`${alter} alter ${identifier(name)} drop not null; or give it a default.`,
    })),
  );
}

function pairColumns(target: Renaming, stored: Column, to: Column, zone: string): ColumnPair {
  // A state of format 1 does not say what a type is made of, so the target's type of that name has to.
  const from = !stored.layout && stored.base === to.base ? { ...stored, layout: to.layout } : stored;
  const renaming = (key: string, value: unknown): unknown => (key === "type" ? textIn(target, String(value)) : value);
  if (from.exactBase !== to.exactBase && textIn(target, from.exactBase) === to.exactBase)
    if (JSON.stringify(layoutOf(from), renaming) === JSON.stringify(layoutOf(to))) return { from, to, isRenamed: true };
  const crossing = isUtc(zone) ? undefined : crossingOf(layoutOf(from), layoutOf(to));
  return crossing && crossing !== "outOfReach" ? { from, to, zone } : { from, to };
}

/** Sets each source table beside its raw copy, or else the target's table of its name. */
export async function pairTables(target: Connection, tables: Table[]): Promise<Map<number, TablePair>> {
  const [catalog, suspensions, pins, updating, referenced, { zone, isTenant }] = await Promise.all([
    readCatalogTables(target, "", { rawCopies: true }),
    readSuspensions(target),
    readTargetPins(target),
    readUpdating(target),
    target.values<number>(`select confrelid from pg_constraint where contype = 'f'`).then((oids) => new Set(oids)),
    target.row<{ zone: string; isTenant: boolean }>(
      `select coalesce(selection ->> 'timezone', 'UTC') as zone, selection ? 'tenant' as "isTenant" from ${HOME}.migration`,
    ),
  ]);
  // Whatever has a pair takes all of the table's rows for its own.
  if (isTenant) throw new Error("A tenant's move has asked for whole tables");
  const find = twinsIn(target, catalog);
  const fitting = tables.map((table) => {
    const found = find(rawCopyName(table, target)) ?? find(table);
    const [misfit] = findMisfits(asOn(target, table), found);
    if (!misfit) return { table, found: found as CatalogTable };
    const advice = say`${misfit.fix}\nThen run the same command again.`;
    throw blaming(new Refusal("table-misfit", misfit.problem, advice), [table.oid]);
  });
  const finders = await chooseFinders(target, catalog, fitting);
  const pairs = fitting.map(({ table, found }, at): [number, TablePair] => {
    const theirs = new Map(
      found.columns.map((column) => [column.name, { ...column, published: false, identifies: false }]),
    );
    const ours = new Set(table.columns.map(({ name }) => name));
    const pair = {
      table,
      into: { oid: found.oid, schema: found.schema, name: found.name, label: table.label },
      columns: table.columns.map((from) => pairColumns(target, from, theirs.get(from.name) as Column, zone)),
      partitioned: found.kind === "partitioned",
      own: found.columns.filter(({ name, generated }) => !generated && !ours.has(name)).map(({ name }) => name),
      finder: finders[at]?.finder,
      findsOne: finders[at]?.strict ?? false,
      updating: updating.get(found.oid) as Updating,
      truncatable: found.kind === "plain" && !referenced.has(found.oid),
      suspensions: [...(suspensions.get(found.oid) ?? []), ...pins.filter(({ tables }) => tables.includes(found.oid))],
    };
    return [table.oid, pair];
  });
  return new Map(pairs);
}
