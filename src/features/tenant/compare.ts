import { findDifferingRows } from "../../verify/differing-rows.js";
import type { TableComparison } from "../../verify/result.js";
import { keyNames } from "../../verify/row-sql.js";
import { readChecksums } from "./differences.js";
import { owned } from "./membership.js";
import { imageOf, loadableOf, type Workplace } from "./rows.js";

/** Compares the tenant's rows, and no others. Each side says itself which those are. */
export async function compareRows(place: Workplace): Promise<TableComparison[]> {
  const tables: TableComparison[] = [];
  for (const node of place.layout.owned) {
    const [source, target] = await readChecksums(place, node);
    const equal = source.rows === target.rows && source.sum === target.sum;
    const sql = {
      ...imageOf(place, node),
      table: `(select t.* from ${node.rows} t where ${owned(place.layout, node, "t")}) t`,
    };
    const differences = equal
      ? []
      : await findDifferingRows(keyNames(loadableOf(node)), place.method.hash, (side, query) =>
          place[side].rows(query(sql)),
        );
    tables.push({ name: node.table.label, sourceRows: source.rows, targetRows: target.rows, equal, differences });
  }
  return tables.sort((a, b) => a.name.localeCompare(b.name, "en"));
}
