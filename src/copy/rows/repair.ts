import { KeySql } from "../../apply/key-sql.js";
import { changedKeys, type Pending } from "../../apply/survey.js";
import { suspending } from "../../apply/suspensions.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { copyOut } from "../../postgres/driver/copy-out.js";
import { carrier } from "../../postgres/encoding/carrier.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { inRange, joinAdjacent, type PageRange } from "../../postgres/sql/pages.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { inSnapshot, type PositionedSnapshot } from "../../postgres/wal/snapshot.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import type { Pace } from "../queue/throttle.js";
import { loadRows } from "./load.js";
import { type Keep, keeping, type RowStore } from "./row-store.js";

const KEYS_AT_ONCE = 5000;

export interface Repair {
  snapshot: Pick<PositionedSnapshot, "name" | "position">;
  finished: PageRange[];
  /** The table's changes between the chunks' snapshot and this one. */
  pending: Pending | undefined;
  /** It gets the keys as one more file, and their rows as another. */
  extract: RowStore | undefined;
  pace?: Pace;
}

/**
 * Makes finished chunks what they would be in a newer snapshot, in the target's open transaction. A row that did not change is still
 * in its page. So it is enough to delete every key that changed, and to copy again those that now lie in a finished chunk.
 * The other chunks bring the rest, and no key is ever there twice, even for a moment.
 */
export async function repairChunks(sides: Sides, pair: TablePair, repair: Repair): Promise<void> {
  const { snapshot, pending } = repair;
  const gained = pending
    ? await inSnapshot(sides.source, snapshot.name, pair.table, () => replaceKeys(sides, pair, pending, repair))
    : 0;
  await sides.target.run(`update ${HOME}.tables set position = $1, bulk = bulk + $2 where oid = $3`, [
    formatLsn(snapshot.position),
    gained,
    pair.table.oid,
  ]);
}

/** In the target's open transaction, and the source's snapshot. Returns how many rows the table has gained. */
export async function replaceKeys(
  sides: Sides,
  pair: TablePair,
  pending: Pending,
  { snapshot, finished, extract, pace }: Repair,
): Promise<number> {
  const { target } = sides;
  const key = new KeySql(pair);
  const changed = changedKeys(key, pending);
  const { before, after } = suspending(pair, "merge");
  if (before) await target.run(before);
  const removed = await target.run(
    `delete from ${targetRows(pair)} t using ${changed} where ${key.matches("changed")}`,
  );
  if (after) await target.run(after);

  const file = { table: pair.table, position: snapshot.position };
  await keeping(extract, target, { ...file, holds: "keys" }, async (keep) => {
    const encoding = carrier(target, sides.source);
    if (keep) await copyOut(target, `copy (select * from ${changed}) to stdout`, keep(encoding), encoding);
    return removed;
  });
  const copy = (keep?: Keep): Promise<number> => copyKeys(sides, pair, changed, { finished, keep, pace });
  return (await keeping(extract, target, { ...file, holds: "rows" }, copy)) - removed;
}

/** Copies the source's rows that have the keys in `changed`, a relation on the target, and lie in those pages. */
export async function copyKeys(
  sides: Sides,
  pair: TablePair,
  changed: string,
  { finished, keep, pace }: { finished: PageRange[]; keep?: Keep; pace?: Pace },
): Promise<number> {
  const { target } = sides;
  const key = new KeySql(pair);
  let gained = 0;
  await target.run(`declare changed cursor for select array[${key.names()}] from ${changed}`);
  const inFinished = joinAdjacent(finished)
    .map((range) => `(${inRange(range, "t.ctid")})`)
    .join(" or ");
  // Two spellings of one key, such as 1.0 and 1.00, find the same row. It belongs to the one that prints as it does.
  const sameText = `row(${key.columnsOf("t")})::text = row(${key.names("changed.k")})::text`;
  // The ranges must not tempt the source into reading every finished page for each batch.
  await sides.source.run("set local enable_tidscan = off; set local enable_seqscan = off");
  for (let keys; (keys = await target.values<string[]>(`fetch ${KEYS_AT_ONCE} from changed`)).length > 0;) {
    const batch = keys;
    const arrays = pair.table.key.map(
      (_, index) => `${arrayLiteral(batch.map((texts) => texts[index] ?? ""))}::text[]`,
    );
    const filter = `join unnest(${arrays.join(", ")}) changed (${key.names()}) on ${key.matches("changed", "from")} where ${sameText} and (${inFinished})`;
    gained += await loadRows(sides, pair, { filter, keep, pace });
  }
  await target.run("close changed");
  return gained;
}
