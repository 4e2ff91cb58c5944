import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import { forgetRanges } from "../state/ranges.js";
import { oidsOf, type TablePair } from "../state/tables.js";
import { KeySql } from "./key-sql.js";
import { BEGIN_MERGE } from "./pass.js";
import type { Pending } from "./survey.js";
import { changedKeys, namesItsKeys, surveyStaging } from "./survey.js";

/** From now on, and until it is repaired, a merge leaves these tables' rows alone. What was found of them no longer counts. */
export async function setAwaitsRepair(target: Connection, oids: number[]): Promise<void> {
  await Promise.all([
    target.run(`update ${HOME}.tables set adrift = true where oid = any ($1) and position is not null`, [oids]),
    target.run(`update ${HOME}.migration set verified_lsn = null`),
    forgetRanges(target, oids),
  ]);
}

/**
 * Takes the tables that await repair past their changes before a position. A changed key is noted, to be read from
 * the source. Where a change names no key, the table has to be compared anew.
 */
export async function divertChanges(target: Connection, pairs: Map<number, TablePair>, upTo: Lsn): Promise<void> {
  await target.transaction(async () => {
    const pending = await surveyStaging(target, upTo, "adrift");
    const pairOf = ({ oid }: Pending): TablePair => pairs.get(oid) as TablePair;
    const keyed = pending.filter((changes) => namesItsKeys(changes, pairOf(changes).table));
    await forgetRanges(target, oidsOf(pending.filter((changes) => !keyed.includes(changes))));
    const noting = keyed.map((changes) => {
      const key = new KeySql(pairOf(changes));
      return `insert into ${HOME}.suspects (table_oid, key) select ${changes.oid}, array[${key.names()}] from ${changedKeys(key, changes)};`;
    });
    await target.run(
      `${noting.join("")} update ${HOME}.tables set position = greatest(position, ${lsnLiteral(upTo)}) where adrift`,
    );
  }, BEGIN_MERGE);
}
