import { surveyStaging } from "../../../apply/survey.js";
import type { Pace } from "../../../copy/queue/throttle.js";
import { loadRows, readingOf } from "../../../copy/rows/load.js";
import { replaceKeys } from "../../../copy/rows/repair.js";
import { keeping, type RowStore } from "../../../copy/rows/row-store.js";
import { cannot } from "../../../postgres/connect/sqlstate.js";
import type { Sides } from "../../../postgres/connect/workers.js";
import { copyOut } from "../../../postgres/driver/copy-out.js";
import { carrier } from "../../../postgres/encoding/carrier.js";
import { HOME } from "../../../postgres/sql/home.js";
import { WHOLE_TABLE } from "../../../postgres/sql/pages.js";
import { formatLsn } from "../../../postgres/wal/lsn.js";
import { inSnapshot, type PositionedSnapshot } from "../../../postgres/wal/snapshot.js";
import type { TablePair } from "../../../state/tables.js";

/** All of these work in the target's open transaction, and leave the table's rows as the snapshot has them. */
export interface Copying extends Sides {
  snapshot: PositionedSnapshot;
  extract: RowStore | undefined;
  pace: Pace;
}

type Standing = Sides & { snapshot: Pick<PositionedSnapshot, "position"> };

export async function copyTable(copying: Copying, pair: TablePair): Promise<void> {
  const { source, target, snapshot, extract, pace } = copying;
  const { table, truncatable: fresh } = pair;
  const rows = await inSnapshot(source, snapshot.name, table, () =>
    keeping(extract, target, { table, holds: "rows", position: snapshot.position }, (keep) =>
      loadRows(copying, pair, { fresh, pace, keep }),
    ),
  ).catch(cannot(` copy ${table.label}`));
  await standAt(copying, pair, rows);
}

/** Reads from the source only those rows that have staged changes. */
export async function refetchChanged(copying: Copying, pair: TablePair): Promise<void> {
  const { source, target, snapshot } = copying;
  const [pending] = await surveyStaging(target, snapshot.position, `relation = ${pair.table.oid}`);
  if (!pending) return;
  const repair = { snapshot, pending, finished: [WHOLE_TABLE], extract: undefined };
  await standAt(
    copying,
    pair,
    await inSnapshot(source, snapshot.name, pair.table, () => replaceKeys(copying, pair, pending, repair)),
  );
}

/** A table's files have its old columns, or rows that its new constraints reject. So they are written anew, from the target. */
export async function renewExtract(copying: Standing, extract: RowStore, pair: TablePair): Promise<void> {
  const { source, target, snapshot } = copying;
  const encoding = carrier(target, source);
  await extract.forget(target, [pair.table.oid]);
  await extract.keep(target, { table: pair.table, holds: "rows", position: snapshot.position }, (keep) =>
    copyOut(target, readingOf(pair, { asText: true }).sql, keep(encoding), encoding),
  );
  await standAt(copying, pair, 0);
}

async function standAt({ target, snapshot }: Standing, { table }: TablePair, gained: number): Promise<void> {
  await target.run(`update ${HOME}.tables set position = $1, file = $2, bulk = bulk + $3 where oid = $4`, [
    formatLsn(snapshot.position),
    table.storage.file,
    gained,
    table.oid,
  ]);
}
