import { isConfiguration, pairConfiguration, sumOf, sumsOf, type UserRow } from "../catalog/extension-rows.js";
import { readExtensionTables } from "../catalog/extension-tables.js";
import type { TableFilter } from "../plan/plan.js";
import type { Sides } from "../postgres/connect/workers.js";
import type { Carried } from "../state/extension-rows.js";
import type { RowDifference } from "./differing-rows.js";
import type { TableComparison } from "./result.js";

interface Terms {
  filter: TableFilter;
  /** Rows that only the target has are wrong. */
  prunes: boolean;
  /** Undefined once the source is sealed, when all its rows are due. */
  carried: Carried | undefined;
}

/**
 * The log does not carry these rows, so the target is right if it has each as it was last brought over, or as the source
 * has it now. A table that has not been brought over, or has no row of the user's, is left out. Every difference is listed.
 */
export async function compareConfiguration(
  sides: Sides,
  { filter, prunes, carried }: Terms,
): Promise<TableComparison[]> {
  const tables = (await readExtensionTables(sides.source, filter)).filter(
    (table) => isConfiguration(table) && !table.isSequence,
  );
  const theirs = tables.length > 0 ? await readExtensionTables(sides.target) : [];
  const compared: TableComparison[] = [];
  for (const table of tables) {
    const twin = theirs.find(({ label, readable }) => label === table.label && readable);
    const pair = pairConfiguration(table, twin);
    if (!twin || (carried && carried[table.label]?.basis !== pair.basis)) continue;
    const ours = await sides.source.rows<UserRow>(pair.select(table.condition));
    // Another version of the extension may call one of these rows its own.
    const found = await sides.target.rows<UserRow>(
      `${pair.select(`where ${pair.key}::text = any ($1)`)} ${prunes ? `union ${pair.select(twin.condition)}` : ""}`,
      [ours.map(({ key }) => key)],
    );
    const [now, there] = [sumsOf(ours), sumsOf(found)];
    const then = carried?.[table.label]?.sums ?? now;
    const differences: RowDifference[] = [];
    for (const { key, shown } of new Map([...ours, ...found].map((row) => [row.key, row])).values()) {
      const id = sumOf(key);
      if (there[id] === now[id] || there[id] === then[id]) continue;
      const problem = there[id] === undefined ? "missing" : now[id] === undefined ? "extra" : "different";
      differences.push({ key: `(${pair.keyNames.join(", ")})=${shown}`, problem });
    }
    const rows = { sourceRows: ours.length, targetRows: found.length };
    if (ours.length + found.length > 0)
      compared.push({ name: table.label, ...rows, equal: differences.length === 0, differences });
  }
  return compared;
}
