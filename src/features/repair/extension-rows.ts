import { isConfiguration } from "../../catalog/extension-rows.js";
import { readExtensionTables } from "../../catalog/extension-tables.js";
import { tablesNamed } from "../../catalog/selection.js";
import { carryExtensionRows, compareExtensionTables } from "../../migration/copying/extension-rows.js";
import type { Using } from "../../migration/migration.js";
import type { TableFilter } from "../../plan/plan.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import type { Relation } from "../../state/tables.js";
import { SHOWN } from "../../verify/differing-rows.js";
import type { RepairedTable } from "../../verify/result.js";

/** Brings over again those of the extensions' tables that are wrong: of those `named`, or of all. */
export async function repairExtensionRows(
  migration: Sides & Using<"record" | "emit" | "readTables">,
  named: string[] | undefined,
): Promise<RepairedTable[]> {
  const wrong = (await compareExtensionTables(migration, { live: false })).filter(
    ({ name, equal }) => !equal && (named?.includes(name) ?? true),
  );
  if (wrong.length > 0) await carryExtensionRows(migration, { trial: true, mending: wrong.map(({ name }) => name) });
  return wrong.map(({ name, differences }) => {
    const count = (wanted: string): number => differences.filter(({ problem }) => problem === wanted).length;
    return {
      name,
      added: count("missing"),
      removed: count("extra"),
      replaced: count("different"),
      differences: differences.slice(0, SHOWN),
    };
  });
}

/** Parts the names that were given into the labels of extensions' tables, and the rest. */
export async function findExtensionTables(
  source: Connection,
  filter: TableFilter,
  moved: Relation[],
  names: string[],
): Promise<{ labels: string[]; others: string[] }> {
  const tables = (await readExtensionTables(source, filter)).filter(isConfiguration);
  const meant = (given: string): string[] =>
    tablesNamed(moved, given).length > 0 ? [] : tablesNamed(tables, given).map(({ label }) => label);
  return { labels: names.flatMap(meant), others: names.filter((given) => meant(given).length === 0) };
}
