import { recordMerged } from "../../apply/pass.js";
import { Difference as Wrong, repairCommand } from "../../errors.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../../postgres/wal/lsn.js";
import { requireNoBlockers } from "../../report/finding.js";
import { addToRowCounts } from "../../state/tables.js";
import { say, TARGET } from "../../words.js";
import { admit, type Terms } from "./admission.js";
import { findCrossings } from "./boundary.js";
import { type Difference, Differences } from "./differences.js";
import type { Node } from "./layout.js";
import { among, at, type Condition, owned, owns } from "./membership.js";
import { BEGIN_WRITING, insertRows, type Workplace } from "./rows.js";

export interface Pass extends Terms {
  /** The source's, as `pg_current_snapshot` has it. */
  snapshot: string;
  /** All that it sees is staged, and lies before this. */
  upTo: Lsn;
  at: number | undefined;
  /** The tables that are on the target, and those of them that are to be compared whole. */
  copied: Node[];
  doubted: Node[];
  repairs: boolean;
  sizes: Map<Node, number>;
}

/** Makes the tenant's rows on the target what they are in the source's snapshot, in one transaction. Returns what it has changed. */
export async function mergeRows(place: Workplace, pass: Pass): Promise<Difference[]> {
  const { source, target, layout } = place;
  const changes = `lsn < ${lsnLiteral(pass.upTo)} and ${isSeenBy(pass.snapshot)}`;
  const differences = new Differences(place, pass.copied, pass);
  const [, changed] = await Promise.all([target.run(BEGIN_WRITING), differences.find(changes, pass.doubted)]);
  requireNoBlockers(await findCrossings(source, layout, [...differences.crossing]));

  await Promise.all(changed.map((difference) => deleteSurplus(place, difference)));
  const gaining = changed.filter(({ lacking }) => lacking.length > 0);
  for (const { node, lacking } of gaining) await insertRows(place, node, at(node, lacking));
  const inserted = ({ node, lacking }: Difference): Condition =>
    node.finder.length === 0
      ? (row): string => owned(layout, node, row)
      : (row): string =>
          `${among(
            node.finder,
            lacking.map(({ key }) => key),
          )(row)} and ${owns(layout, node, row)}`;
  await admit(
    place,
    {
      source: new Map(gaining.map(({ node, lacking }) => [node, at(node, lacking)])),
      target: new Map(gaining.map((difference) => [difference.node, inserted(difference)])),
    },
    pass,
  );

  // Whatever has put a table in doubt may have changed its count too.
  const recounted = [...differences.counted].map(
    ([{ table }, rows]) => `update ${HOME}.tables set bulk = bulk + ${rows} - rows where oid = ${table.oid};`,
  );
  const counts = changed.map(({ node, surplus, lacking }) => ({
    oid: node.table.oid,
    deleted: surplus.length,
    inserted: lacking.length,
  }));
  await target.run(`
    ${counts.length > 0 ? addToRowCounts(counts) : ""};
    ${pass.doubted.length > 0 ? `update ${HOME}.tables set doubted = false, adrift = false where doubted or adrift` : ""};
    ${recounted.join("")}
    update ${HOME}.migration set obstacle = null where obstacle is not null;
    delete from ${STAGING}.changes where ${changes};
    ${recordMerged(`least(${lsnLiteral(pass.upTo)}, (select min(lsn) from ${STAGING}.changes))`, pass.at)};
    commit`);
  return changed;
}

function xmaxOf(snapshot: string): number {
  return Number(BigInt(snapshot.split(":")[1] ?? 0) % 2n ** 32n);
}

/** A commit is in the WAL a moment before any snapshot sees it, or for as long as it waits for a standby. A change's `seq` is its transaction's id. */
function isSeenBy(snapshot: string): string {
  const running = (snapshot.split(":")[2] ?? "").split(",").filter(Boolean);
  const ids = arrayLiteral(running.map((id) => String(BigInt(id) % 2n ** 32n)));
  return `(seq - ${xmaxOf(snapshot)}) & ${2 ** 31} <> 0 and seq <> all (${ids}::int8[])`;
}

/** The guard keeps the rows where they were found. Past that, another's row might have taken the place of one, but not its version too. */
async function deleteSurplus({ target }: Workplace, { node, surplus }: Difference): Promise<void> {
  if (surplus.length === 0) return;
  const versions = arrayLiteral([...new Set(surplus.map(({ version }) => version))]);
  const deleted = await target.run(
    `delete from ${node.rows} t where ${at(node, surplus)("t")} and t.xmin::text in (select unnest(${versions}::text[]))`,
  );
  if (deleted === surplus.length) return;
  throw new Wrong(
    "counts-off",
    say`Something other than rcdml has written to the tenant's rows of ${node.table.label} on the ${TARGET}.`,
    say`Nothing of this pass was merged. To copy the rows that differ, run: ${repairCommand()}`,
  );
}
