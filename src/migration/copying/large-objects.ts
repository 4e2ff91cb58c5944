import type { Ownership } from "../../copy/definitions/ownership.js";
import { BUCKETS, differingLargeObjects } from "../../copy/objects/differing-large-objects.js";
import { sumLargeObjects } from "../../copy/objects/large-object-sums.js";
import { syncLargeObjects } from "../../copy/objects/large-objects.js";
import { type Pace, withThrottle } from "../../copy/queue/throttle.js";
import { Refusal } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { chunkSize } from "../../plan/sizing.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { inBatchesOf } from "../../postgres/locks/lock-table.js";
import { HOME } from "../../postgres/sql/home.js";
import { measureTables } from "../../postgres/sql/pages.js";
import { BEGIN_SNAPSHOT, SnapshotExpired } from "../../postgres/wal/snapshot.js";
import type { Witnesses } from "../../state/record.js";
import { say, SOURCE, TARGET } from "../../words.js";
import type { Migration, Using } from "../migration.js";
import { expiryOf, inRounds, type Rounds } from "./snapshots.js";

const PG_LARGEOBJECT = 2613;
const ANY = "select exists (select from pg_largeobject_metadata)";

/** With the rows, and under the same throttle. */
export async function copyLargeObjects(migration: Migration): Promise<void> {
  const { source, target, servers, plan, emit } = migration;
  const rounds: Rounds = { work: "copy", progress: `select count(*) from ${HOME}.large_objects` };
  for (const buckets of await cutIntoPortions(migration))
    await inRounds(migration, rounds, () => {
      const expiresAt = expiryOf(migration, { takenAt: performance.now() });
      return withThrottle({ source, target, servers, plan, emit, expiresAt }, async (throttle) => {
        if (await throttle.pausedTooLong()) throw new SnapshotExpired();
        return carry(migration, { buckets, pace: throttle.pace });
      });
    });
}

/**
 * Brings the large objects over, and returns the sums of the source's as they then were. Those are passed over whose sums are
 * as they were `before`.
 */
export async function carryLargeObjects(
  migration: Sides & Using<"record" | "plan" | "freeze" | "readTables">,
  before?: Witnesses,
): Promise<Witnesses> {
  const sums: Witnesses = {};
  for (const buckets of await cutIntoPortions(migration, { whole: before !== undefined || migration.freeze.isHeld }))
    Object.assign(sums, await carry(migration, { buckets, before }));
  return sums;
}

/** Groups of buckets that each fit into one snapshot. Undefined stands for them all. There are none if neither side has an object. */
async function cutIntoPortions(
  { source, target, plan }: Sides & Using<"plan">,
  { whole = false } = {},
): Promise<(number[] | undefined)[]> {
  if (!(await Promise.all([source.value<boolean>(ANY), target.value<boolean>(ANY)])).includes(true)) return [];
  if (whole) return [undefined];
  const sizes = await measureTables(source, [PG_LARGEOBJECT]);
  const count = Math.ceil((sizes.get(PG_LARGEOBJECT)?.bytes ?? 0) / chunkSize({ ...plan, chunk: Infinity }));
  if (count <= 1) return [undefined];
  return inBatchesOf(Math.max(1, Math.floor(BUCKETS / count)), [...Array(BUCKETS).keys()]);
}

/** In one snapshot. In a shared target, nothing tells whose the objects are, so they are only compared. */
function carry(
  migration: Using<"record" | "readTables">,
  { buckets, before, pace }: { buckets: number[] | undefined; before?: Witnesses | undefined; pace?: Pace },
): Promise<Witnesses> {
  const { selection } = migration.record;
  const work = async (sides: Sides): Promise<Witnesses> => {
    const sums = await sumLargeObjects(sides.source, buckets);
    const due = before ? changedSince(before, sums).map(Number) : buckets;
    await (selection.shared
      ? requireSameObjects(sides, selection, due)
      : syncLargeObjects(sides, selection, due, pace));
    return sums;
  };
  return migration.readTables(`${selection.shared ? "compare" : "copy"} the large objects`, (sides) =>
    sides.source.transaction(() => work(sides), BEGIN_SNAPSHOT),
  );
}

export function changedSince(before: Witnesses, now: Witnesses): string[] {
  return Object.keys({ ...before, ...now }).filter((name) => before[name] !== now[name]);
}

async function requireSameObjects(sides: Sides, access: Ownership, buckets?: number[]): Promise<void> {
  for await (const differing of differingLargeObjects(sides, access, buckets)) {
    const oids = differing.filter(({ onSource }) => onSource).map(({ oid }) => String(oid));
    if (oids.length === 0) continue;
    throw new Refusal(
      "large-objects",
      say`The ${TARGET} lacks the ${SOURCE}'s large object ${listed(oids)}, or has another. It still has tables of its own, so none of its large objects is overwritten.`,
      "Make them the same by hand, then run the same command again.",
    );
  }
}
