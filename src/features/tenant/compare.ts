import { type Throttle, withThrottle } from "../../copy/queue/throttle.js";
import { expiryOf, inRounds } from "../../migration/copying/snapshots.js";
import type { Migration } from "../../migration/migration.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { givingWay } from "../../postgres/connect/workers.js";
import { BEGIN_SNAPSHOT } from "../../postgres/wal/snapshot.js";
import { requireNoBlockers } from "../../report/finding.js";
import { findDifferingRows } from "../../verify/differing-rows.js";
import type { TableComparison } from "../../verify/result.js";
import { keyNames } from "../../verify/row-sql.js";
import { type Checksum, readChecksums } from "./differences.js";
import type { Node } from "./layout.js";
import { owned } from "./membership.js";
import { imageOf, inBatches, loadableOf, sizeOf, type Workplace } from "./rows.js";
import { readSurvey } from "./survey.js";

/** Under a throttle, so many rows are read at a time. */
const STEP = 1000;

/** Compares the tenant's rows, and no others. Each side says itself which those are. */
export async function compareRows(place: Workplace): Promise<TableComparison[]> {
  const tables: TableComparison[] = [];
  for (const node of place.layout.owned) {
    const [source, target] = await readPaced(place, node);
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

/** After the seal, when there is nothing to merge first. */
export function compareLive(migration: Migration): Promise<TableComparison[]> {
  const { source, target, servers, plan, emit } = migration;
  const work = "comparison";
  return inRounds(migration, { work, progress: "select 0" }, async () => {
    const { survey, blockers } = await readSurvey(migration);
    requireNoBlockers(blockers);
    const expiresAt = expiryOf(migration, { takenAt: performance.now() });
    return withThrottle({ source, target, servers, plan, emit, work, expiresAt }, (throttle) =>
      givingWay(servers, { purpose: "verify", name: "compare the tenant's rows" }, (sides) =>
        sides.source.transaction(() => compareRows({ ...survey, ...sides, throttle }), BEGIN_SNAPSHOT),
      ),
    );
  });
}

async function readPaced(place: Workplace, node: Node): Promise<[source: Checksum, target: Checksum]> {
  const { throttle, target } = place;
  await throttle?.pace(0);
  if (!throttle?.throttles) return readChecksums(place, node);
  const read = (side: Side): Promise<Checksum> => readInSteps(place, node, side, throttle);
  return Promise.all([read("source"), target.transaction(() => read("target"))]);
}

/** A tenant's rows lie in no range of pages or keys. So this fetches running totals, and the server reads no further than it is asked to. */
async function readInSteps(place: Workplace, node: Node, side: Side, { pace }: Throttle): Promise<Checksum> {
  type Total = Checksum & { bytes: number };
  const sql = `
    select rows, sum::text, bytes from (
      select count(*) over so_far, sum(${imageOf(place, node).hash}) over so_far, sum(${sizeOf(node)}) over so_far, lead(false, 1, true) over so_far
      from ${node.rows} t where ${owned(place.layout, node, "t")} window so_far as (rows unbounded preceding)
    ) totals (rows, sum, bytes, is_last) where is_last or rows % ${STEP} = 0`;
  let last: Total = { rows: 0, sum: null, bytes: 0 };
  const take = async ([total = last]: Total[]): Promise<void> => {
    await pace(total.bytes - last.bytes, side);
    last = total;
  };
  await inBatches(place[side], sql, take, 1);
  return last;
}
