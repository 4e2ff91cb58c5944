import { KeySql } from "../../apply/key-sql.js";
import { suspending } from "../../apply/suspensions.js";
import type { Pace } from "../../copy/queue/throttle.js";
import { loadRows } from "../../copy/rows/load.js";
import { copyKeys } from "../../copy/rows/repair.js";
import type { View } from "../../migration/comparing/comparison.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { WHOLE_TABLE } from "../../postgres/sql/pages.js";
import { inSnapshot } from "../../postgres/wal/snapshot.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import { problemOf, SHOWN } from "../../verify/differing-rows.js";
import type { RepairedTable } from "../../verify/result.js";
import { identitySql } from "./keys-to-reread.js";

/** What was wrong with a table's rows on the target, and has been put right. */
/**
 * Replaces all a table's suspects by the source's rows, in the target's open transaction. They all go before any comes, so
 * rows can trade a unique value. The ranges that differed are due again.
 */
export async function rereadKeys(sides: Sides, pair: TablePair, view: View, pace: Pace): Promise<RepairedTable> {
  const { source, target } = sides;
  const { oid, label } = pair.table;
  const suspects = `${HOME}.suspects where table_oid = ${oid}`;
  const found = await describeSuspects(target, pair, suspects);
  const { before, after } = suspending(pair, "merge");
  const remove = async (...conditions: string[]): Promise<void> => {
    await target.run(
      `${before} ${conditions.map((rest) => `delete from ${targetRows(pair)} t ${rest}`).join(";")} ${after}`,
    );
  };
  const fromSource = (copy: () => Promise<number>): Promise<number> =>
    inSnapshot(source, view.snapshots.source.name, pair.table, copy);

  if (pair.table.key.length === 0) {
    const sums = arrayLiteral(await target.values<string>(`select distinct key[1] from ${suspects}`));
    const among = (side: Side): string =>
      `where ${identitySql(pair, side, view.method).sum} in (select unnest(${sums}::int8[]))`;
    await remove(among("target"));
    await fromSource(() => loadRows(sides, pair, { filter: among("source"), pace }));
  } else {
    const key = new KeySql(pair);
    const texts = pair.table.key.map((_, index) => `key[${index + 1}]`).join(", ");
    const keys = (only: string): string =>
      `(select distinct ${texts} from ${suspects} and ${only}) changed (${key.names()})`;
    const own = new KeySql({ ...pair, columns: pair.columns.map(({ from, to }) => ({ from, to })) });
    await target.run(`analyze ${HOME}.suspects; set local enable_nestloop = on`);
    await remove(
      `using ${keys("gone")} where ${own.matches("changed")}`,
      `using ${keys("not gone")} where ${key.matches("changed")}`,
    );
    await fromSource(() => copyKeys(sides, pair, keys("not gone"), { finished: [WHOLE_TABLE], pace }));
  }
  await target.run(`
    delete from ${suspects};
    update ${HOME}.ranges set verdict = null where table_oid = ${oid} and verdict = 'noted'`);
  return { name: label, ...found };
}

async function describeSuspects(
  target: Connection,
  { table }: TablePair,
  suspects: string,
): Promise<Omit<RepairedTable, "name">> {
  const unequal = `(select distinct key, surplus from ${suspects} and surplus is not null) unequal`;
  const [counts, first] = await Promise.all([
    target.row<Omit<RepairedTable, "name" | "differences">>(`
      select coalesce(sum(greatest(-surplus, 0)), 0)::int8 as added, coalesce(sum(greatest(surplus, 0)), 0)::int8 as removed,
             count(*) filter (where surplus = 0) as replaced
      from ${unequal}`),
    target.rows<{ key: string; surplus: number }>(`
      select left(array_to_string(key, ','), 200) as key, surplus from ${unequal}
      order by length(unequal.key[1]), unequal.key limit ${table.key.length > 0 ? SHOWN : 0}`),
  ]);
  const differences = first.map(({ key, surplus }) => ({
    key: `(${table.key.join(", ")})=(${key})`,
    problem: problemOf(surplus),
  }));
  return { ...counts, differences };
}

/** SQL that makes the row counts of some tables true, given their oids and counts as a relation, and lets them take changes again. */
export function anchoring(counts: string): string {
  return `
    update ${HOME}.tables
    set adrift = false, staged = staged + greatest(counted.rows - tables.rows, 0), overlap = overlap + greatest(tables.rows - counted.rows, 0)
    from ${counts} counted (oid, rows) where tables.oid = counted.oid`;
}
