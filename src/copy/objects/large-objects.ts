import type { Sides } from "../../postgres/connect/workers.js";
import { batchSize } from "../../postgres/locks/lock-table.js";
import { WITHOUT_DEFAULTS } from "../../postgres/sql/default-privileges.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import type { Ownership } from "../definitions/ownership.js";
import type { Pace } from "../queue/throttle.js";
import { differingLargeObjects, type LargeObjectDifference, PIECE } from "./differing-large-objects.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";

const TAKEN =
  "The target has one of its own with that id. Give one of the two another id, and change the rows that refer to it. Then run the same command again.";

/** So many objects share each round trip. */
const AT_ONCE = 16;
/** In milliseconds. Little is then lost if the snapshot has to give way. */
const COMMIT_AFTER = 500;

/** The log has nothing of large objects. This copies those that differ, and removes those that are gone. */
export async function syncLargeObjects(
  sides: Sides,
  access: Ownership,
  buckets?: number[],
  pace?: Pace,
): Promise<void> {
  const { target } = sides;
  for await (const differing of differingLargeObjects(sides, access, buckets)) {
    const most = await batchSize(target, { most: differing.length, locks: 1 });
    for (const left = [...differing]; left.length > 0;) {
      await target.transaction(async () => {
        const batch: LargeObjectDifference[] = [];
        for (
          const until = Date.now() + COMMIT_AFTER;
          left.length > 0 && batch.length < most && (batch.length === 0 || Date.now() < until);
        ) {
          const some = left.splice(0, Math.min(AT_ONCE, most - batch.length));
          batch.push(...some);
          // None may be under way when the transaction is rolled back, and the first failure causes the others.
          const errors: unknown[] = [];
          await Promise.all(
            some.map((each) => replace(sides, each, pace).catch((error: unknown) => errors.push(error))),
          );
          if (hasCode(errors[0], SQLSTATE.uniqueViolation))
            throw errors[0].within("Cannot copy a large object").advising(TAKEN);
          if (errors.length > 0) throw errors[0];
        }
        const ids = (kept: boolean): string =>
          arrayLiteral(batch.flatMap(({ oid, onSource }) => (!!onSource === kept ? oid : [])));
        await target.run(`${WITHOUT_DEFAULTS.after};
          delete from ${HOME}.large_objects where oid = any (${ids(false)}::oid[]);
          insert into ${HOME}.large_objects select unnest(${ids(true)}::oid[]) on conflict do nothing`);
      }, `begin; ${WITHOUT_DEFAULTS.before}`);
    }
  }
}

async function replace(
  { source, target }: Sides,
  { oid, onSource, onTarget }: LargeObjectDifference,
  pace?: Pace,
): Promise<void> {
  if (onTarget) await target.run("select lo_unlink($1)", [oid]);
  if (!onSource) return;
  for (let offset = 0, length = PIECE; length === PIECE; offset += length) {
    const piece = await source.value<Buffer>("select lo_get($1, $2, $3)", [oid, offset, PIECE]);
    if (offset === 0) await target.run("select lo_from_bytea($1, $2)", [oid, piece]);
    else await target.run("select lo_put($1, $2, $3)", [oid, offset, piece]);
    length = piece.length;
    await pace?.(length);
  }
  await target.run(onSource.definition);
}
