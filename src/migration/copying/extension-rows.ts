import { isDeepStrictEqual } from "node:util";
import { carryConfiguration, isConfiguration, isNeededAtOnce } from "../../catalog/extension-rows.js";
import { readExtensionTables } from "../../catalog/extension-tables.js";
import { Refusal } from "../../errors.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { BEGIN_SNAPSHOT } from "../../postgres/wal/snapshot.js";
import { compareBuiltInRows, compareExtensionRows } from "../../preflight/extension-rows.js";
import { blockersOf, type Finding } from "../../report/finding.js";
import { type Carried, readCarried, saveCarried } from "../../state/extension-rows.js";
import type { MigrationRecord } from "../../state/record.js";
import { compareConfiguration } from "../../verify/extension-rows.js";
import type { TableComparison } from "../../verify/result.js";
import { joined, say } from "../../words.js";
import type { Using } from "../migration.js";

/**
 * The log does not carry the rows that a user has put into an extension's tables, since only their owner could publish them. So
 * they are brought over whole, just before the seal. Until then it is only `trial`, lest the extension act on them at both ends;
 * but PostGIS's are needed at once, for the columns that use them, and so are those of the tables that `repair` is `mending`.
 */
export async function carryExtensionRows(
  migration: Sides & Using<"record" | "emit">,
  { trial, mending = [] }: { trial: boolean; mending?: string[] },
): Promise<void> {
  const { source, target, record, emit } = migration;
  const tables = await readExtensionTables(source, record.selection.tables);
  if (tables.length === 0) return;

  const [theirs, before] = await Promise.all([readExtensionTables(target), readCarriedRows(migration)]);
  const found = [
    ...(await compareExtensionRows(migration, tables, theirs)),
    ...(trial ? await compareBuiltInRows(migration, tables, theirs) : []),
  ];
  // What the application has put there since Go Live is no reason to keep it from going back.
  const stuck = record.back ? [] : blockersOf(found);
  if (stuck[0])
    throw new Refusal(
      stuck[0].code,
      joined(stuck.map(({ problem }) => problem)),
      say`Nothing is lost. ${stuck[0].fix}`,
    );
  if (trial) found.forEach(({ code, problem }) => emit({ type: "warning", code, message: problem }));

  const [prunes, carried] = [isPruned(record), { ...before }];
  await target.transaction(async () => {
    const failures: Finding[] = [];
    for (const table of tables.filter(isConfiguration)) {
      const lasting = !trial || isNeededAtOnce(table) || mending.includes(table.label);
      const failed = await carryConfiguration(migration, table, theirs, { prunes, lasting, carried });
      if (failed) failures.push(failed);
    }
    if (failures.length > 0)
      throw new Refusal(
        "extension-rows",
        joined(failures.flatMap(({ problem, fix }) => [problem, fix])),
        "Then run the same command again.",
      );
    if (!isDeepStrictEqual(carried, before)) await saveCarried(target, carried);
  });
}

/** A target that is shared may have rows of its own in those tables. */
function isPruned({ back, selection }: MigrationRecord): boolean {
  return back ? !selection.shared : selection.schema === "clone" && !selection.amongOthers;
}

/** A rollback begins with what Go Live brought over. */
async function readCarriedRows({ source, target, record }: Sides & { record: MigrationRecord }): Promise<Carried> {
  const [forward, own] = await Promise.all([record.back ? readCarried(source) : {}, readCarried(target)]);
  return { ...forward, ...own };
}

/** Once the source is sealed, the move is `live`, and the target must have every row. */
export async function compareExtensionTables(
  { source, record, readTables }: Using<"source" | "record" | "readTables">,
  { live }: { live: boolean },
): Promise<TableComparison[]> {
  const filter = record.selection.tables;
  if (!(await readExtensionTables(source, filter)).some(isConfiguration)) return [];
  // Another command may bring them over meanwhile.
  return readTables("compare the extensions' rows", (sides) =>
    sides.target.transaction(async () => {
      const carried = live ? undefined : await readCarriedRows({ ...sides, record });
      return compareConfiguration(sides, { filter, carried, prunes: isPruned(record) });
    }, BEGIN_SNAPSHOT),
  );
}
