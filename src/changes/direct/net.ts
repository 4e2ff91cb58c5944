import type { RowCursor } from "../staged-rows.js";
import type { Chain, History } from "./history.js";
import { Cells, UNCHANGED_CELL } from "./values.js";

/** Of a deleted row, only the key is sure to be there. */
export type NetEffect = Record<"deleted" | "updated" | "inserted", Cells>;

/**
 * What `mergeKeyed` finds in SQL, for a history in which no key moves. A key's first change says whether the target must hold that
 * row, and its last says what it must hold after. With `inPlace`, a row is updated if all its changes are updates.
 */
export function netEffect(
  row: RowCursor,
  history: History,
  chains: Chain[],
  width: number,
  inPlace: boolean,
): NetEffect {
  const net = { deleted: new Cells(row, width), updated: new Cells(row, width), inserted: new Cells(row, width) };
  for (const chain of chains) {
    const last = history.last(chain);
    const stays = inPlace && history.isOnlyUpdated(chain);
    row.next(history.starts[last]);
    if (!stays && history.isHeld(chain)) net.deleted.add(row.old || row.new);
    if (row.new !== 0) addLatest(stays ? net.updated : net.inserted, row, history, last);
  }
  return net;
}

/** An update leaves out a large value that it does not touch. An earlier change may have it. */
function addLatest(cells: Cells, row: RowCursor, history: History, last: number): void {
  cells.add(row.new);
  let wanted = row.unchanged;
  if (!wanted) return;
  for (let change = history.before(last); change >= 0 && wanted.length > 0; change = history.before(change)) {
    row.next(history.starts[change]);
    if (row.new === 0) break;
    const lacking = row.unchanged ?? [];
    for (const place of wanted) if (!lacking.includes(place)) cells.amend(place, row.valueAt(row.new, place));
    wanted = wanted.filter((place) => lacking.includes(place));
  }
  for (const place of wanted) cells.amend(place, UNCHANGED_CELL);
}
