import { isDeepStrictEqual } from "node:util";
import { cutIntoBatches } from "../../../apply/batches.js";
import { mergeBatch, type PassResult, recordMerged, requireCopiedShape } from "../../../apply/pass.js";
import { purgeTables } from "../../../apply/purge.js";
import { type Pending, surveyStaging } from "../../../apply/survey.js";
import { Connection } from "../../../postgres/connect/connection.js";
import { arrayLiteral } from "../../../postgres/sql/identifiers.js";
import type { Lsn } from "../../../postgres/wal/lsn.js";
import { oidsOf, type TablePair } from "../../../state/tables.js";
import type { Run } from "./staged.js";

/**
 * Merges, in the caller's transaction, the changes of the tables that `must` be up to date; and those of all the others, if it
 * `may` and there is room for their locks.
 */
export async function mergeWithin(
  target: Connection,
  pairs: Map<number, TablePair>,
  { upTo, must, may }: { upTo: Lsn; must: Set<number>; may: boolean },
): Promise<PassResult> {
  const found = await surveyStaging(target, upTo, may ? "true" : `relation = any (${arrayLiteral([...must])}::oid[])`);
  const all = may && (await cutIntoBatches(target, pairs, { pending: found, derived: [] })).length === 1;
  const pending = found.filter(({ oid }) => all || must.has(oid));
  const changes = await mergePending(target, pairs, pending);
  await target.run(all ? recordMerged(upTo, undefined) : purgeTables(oidsOf(pending), upTo));
  return { changes, tables: oidsOf(pending) };
}

/** Each run is merged by the key that it was logged with. Returns how many changes there were. */
export async function mergeRuns(target: Connection, pair: TablePair, runs: Run[], upTo: Lsn): Promise<number> {
  const { oid } = pair.table;
  let changes = 0;
  for (const [at, { firstSeq, key }] of runs.entries()) {
    const end = runs[at + 1]?.firstSeq ?? Number.MAX_SAFE_INTEGER;
    const pending = await surveyStaging(target, upTo, `relation = ${oid} and seq >= ${firstSeq} and seq < ${end}`);
    const keyed = {
      ...pair,
      table: { ...pair.table, key },
      finder: isDeepStrictEqual(key, pair.table.key) ? pair.finder : undefined,
    };
    changes += await mergePending(
      target,
      new Map([[oid, keyed]]),
      pending.map((each) => ({ ...each, doubted: false })),
    );
  }
  await target.run(purgeTables([oid], upTo));
  return changes;
}

async function mergePending(target: Connection, pairs: Map<number, TablePair>, pending: Pending[]): Promise<number> {
  pending.forEach((changes) => requireCopiedShape(pairs.get(changes.oid) as TablePair, changes));
  await target.run(await mergeBatch(target, pairs, { pending, derived: [] }));
  return pending.reduce((sum, { changes }) => sum + changes, 0);
}
