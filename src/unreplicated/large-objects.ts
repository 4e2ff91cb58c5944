import { mayReadPages, sumLargeObjects } from "../copy/objects/large-object-sums.js";
import type { Keeping, Participant } from "../cutover/participant.js";
import { CUT_OVER, Refusal } from "../errors.js";
import { carryLargeObjects, changedSince } from "../migration/copying/large-objects.js";
import type { Using } from "../migration/migration.js";
import type { Sides } from "../postgres/connect/workers.js";
import { say, SOURCE } from "../words.js";

/** How often they are brought over in one freeze. */
const ROUNDS = 3;

/** No guard stops a write to a large object, so they are brought over until they stand still. */
export async function carryingLargeObjects(
  migration: Sides & Using<"record" | "plan" | "freeze" | "readTables">,
  keeping: Keeping,
): Promise<Participant> {
  const { source, record } = migration;
  await mayReadPages(source);
  let [carried, rounds] = [keeping.kept.ahead?.largeObjects, 0];
  return {
    async ready() {
      carried = await carryLargeObjects(migration);
      Object.assign(keeping.kept.ahead ?? {}, { largeObjects: carried });
    },
    async look() {
      const now = await sumLargeObjects(source);
      // In a rehearsal, writes go on.
      if ((carried && changedSince(carried, now).length === 0) || (record.rehearsal && rounds > 0)) return undefined;
      return async () => {
        if (rounds++ === ROUNDS)
          throw new Refusal(
            "large-objects",
            say`Large objects are still being written on the ${SOURCE}, and no freeze can stop that.`,
            say`Stop what writes them, then run: ${CUT_OVER}`,
          );
        carried = await carryLargeObjects(migration, carried);
      };
    },
  };
}
