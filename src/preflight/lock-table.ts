import type { Chosen } from "../catalog/selection.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { countLocks, findShortage } from "../postgres/locks/lock-table.js";
import { findDumpShortage } from "../postgres/programs/pg-dump.js";
import { blocker, type Finding, warning } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { say, SOURCE, type Text } from "../words.js";

/** Making a table also locks its row type, and a constraint or a sequence or so. */
const LOCKS_BESIDE_NEW_TABLE = 2;
/** A raw copy, its row type, and two for out-of-line values. */
const LOCKS_OF_RAW_COPY = 4;

/** The few transactions whose locks grow with the schema, and that cannot be cut into batches. */
export async function checkLockTables(
  { source, target }: Sides,
  chosen: Chosen,
  { schema, rawCopies, planned }: { schema: Selection["schema"]; rawCopies: number; planned: boolean },
): Promise<Finding[]> {
  const roots = chosen.ancestors.filter(({ kind, isPartition }) => kind === "partitioned" && !isPartition);
  const scripted = typeof schema === "object" && !planned ? chosen.tables : [];
  const locksOf = await countLocks(source, oidsOf([...roots, ...scripted]));
  const [widest] = roots.toSorted((a, b) => locksOf(b.oid) - locksOf(a.oid));
  const script = scripted.reduce((sum, { oid }) => sum + locksOf(oid) + LOCKS_BESIDE_NEW_TABLE, 0);
  const dump = schema === "clone" && !planned ? await findDumpShortage(source, chosen.excluded) : undefined;
  return [
    ...(dump ? [(dump.certain ? blocker : warning)("lock-table", dump.problem, dump.fix)] : []),
    ...(await warnOf(target, say`A schema file with the ${SOURCE}'s tables`, script)),
    ...(await warnOf(target, "Making the tables that the transforms read from", rawCopies * LOCKS_OF_RAW_COPY)),
    ...(widest && schema === "clone"
      ? await warnOf(target, `A statement on all the partitions of ${widest.label}`, locksOf(widest.oid))
      : []),
  ];
}

/** These counts are estimates, and running out on the target loses nothing: the same command goes on after the restart. */
async function warnOf(target: Connection, work: Text, locks: number): Promise<Finding[]> {
  const shortage = await findShortage(target, work, locks);
  return shortage?.certain ? [warning("lock-table", shortage.problem, shortage.fix)] : [];
}
