import { isDeepStrictEqual } from "node:util";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { readObjectSums } from "../state/record.js";
import { readStoredTables, type Storage, type Table } from "../state/tables.js";
import { rcdml, say, SOURCE, type Text } from "../words.js";
import type { SourceCatalog } from "./source.js";

export interface Drift {
  /** Tables whose rows must be copied again. */
  tables: { label: string; oid: number; what: string; before: Table | undefined; now: Table }[];
  gone: Table[];
  /** Tables that are gone, and other objects that are new, changed or gone. */
  definitions: string[];
  /** Tables that only got a new file, or a touch to a column that changed no value. */
  maintained: Table[];
  /** Those of them that only a checksum can clear. */
  doubted: number[];
  /** Some table has had a column that is gone again. */
  passing: boolean;
}

/**
 * `ALTER TABLE … USING` changes values and logs none of them. It shows as a new file together with a rewritten
 * `pg_attribute` row. Maintenance rewrites that row only for a column that was added with a default. Then the default
 * tells them apart, since `ALTER TABLE` makes it anew; and if the default has been dropped, nothing in the catalog does.
 */
export function valuesRewritten(before: Storage, now: Storage): "yes" | "no" | "perhaps" {
  if (before.file === now.file) return "no";
  const verdicts = now.columns.map((column, index) => {
    const old = before.columns.find(({ number }, at) =>
      number === undefined ? at === index : number === column.number,
    );
    if (column.xmin === old?.xmin) return "no";
    if (!old?.backfilled || old.defaultOid !== column.defaultOid) return "yes";
    return column.defaultOid === null ? "perhaps" : "no";
  });
  return verdicts.includes("yes") ? "yes" : verdicts.includes("perhaps") ? "perhaps" : "no";
}

function describeChange(before: Table | undefined, now: Table): string | undefined {
  if (!before) return "is new";
  if (now.logged && now.columns.length > 0 && !now.columns.some(({ identifies }) => identifies)) {
    return "has lost its replica identity, so the application's updates and deletes of it FAIL until this is mended";
  }
  if (before.label !== now.label) return `was renamed from ${before.label}`;
  const signature = ({ name, type }: Table["columns"][number]): string => `${name} ${type}`;
  const only = (these: Table, those: Table): string[] => {
    const others = new Set(those.columns.map(signature));
    return these.columns.filter((column) => !others.has(signature(column))).map(({ name }) => name);
  };
  const columns = [...new Set([...only(now, before), ...only(before, now)])];
  if (columns.length > 0) return `has a new, changed or dropped column (${listed(columns)})`;
  if (before.stamp !== now.stamp)
    return "has changed (its key, its parent, a column's type, or its place in the publication)";
  return valuesRewritten(before.storage, now.storage) === "yes"
    ? "was rewritten by ALTER TABLE, which changes values without logging them"
    : undefined;
}

/** How the source now differs from what was copied. */
export async function findDrift(target: Connection, now: SourceCatalog): Promise<Drift> {
  const stored = new Map((await readStoredTables(target)).map((table) => [table.oid, table]));
  const objects = (await readObjectSums(target)) ?? now.objects;
  const drift: Drift = { tables: [], gone: [], definitions: [], maintained: [], doubted: [], passing: false };
  for (const table of now.tables) {
    const before = stored.get(table.oid);
    const what = describeChange(before, table);
    if (what) drift.tables.push({ label: table.label, oid: table.oid, what, before, now: table });
    else if (!isDeepStrictEqual([before?.storage, before?.columns], [table.storage, table.columns]))
      drift.maintained.push(table);
    const renamed = now.byName && before?.storage.naming !== table.storage.naming;
    // With no key in between, two rows may have shared its value, and a merge by key would take them for one.
    const rekeyed = (before?.storage.key ?? table.storage.key) !== table.storage.key;
    // An enum's label, or a composite's field, that came and went.
    const respelled = before?.storage.columns.some(
      ({ versions }, at) => versions && !isDeepStrictEqual(versions, table.storage.columns[at]?.versions),
    );
    const recomputed = before?.storage.routines !== table.storage.routines;
    if (
      !what &&
      before &&
      (renamed || rekeyed || respelled || recomputed || valuesRewritten(before.storage, table.storage) === "perhaps")
    )
      drift.doubted.push(table.oid);
    drift.passing ||= (before?.storage.width ?? table.storage.width) !== table.storage.width;
    stored.delete(table.oid);
  }
  drift.gone = [...stored.values()];
  const changed = Object.keys({ ...objects, ...now.objects }).filter((name) => objects[name] !== now.objects[name]);
  const named = new Set(drift.tables.map(({ label }) => label));
  drift.definitions = [...new Set([...drift.gone.map(({ label }) => label), ...changed])].filter(
    (name) => !named.has(name),
  );
  return drift;
}

export function describeDrift({ tables, definitions }: Drift): { problem: Text; fix: Text } | undefined {
  const problems = tables.map(({ label, what }) => `${label} ${what}`);
  if (definitions.length > 0) problems.push(`the definition of ${listed(definitions, 10)} is new, changed or gone`);
  if (problems.length === 0) return undefined;
  return {
    problem: say`The ${SOURCE}'s schema has changed since it was copied: ${problems.slice(0, 20).join("; ")}${problems.length > 20 ? "; and more" : ""}.`,
    fix: rcdml("bulk-copy", "--redo", ...(tables.length === 1 ? tables.map(({ label }) => label) : [])),
  };
}
