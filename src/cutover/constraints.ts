import type { DerivedTable } from "../apply/derived.js";
import type { Migration } from "../migration/migration.js";
import { requireConstraintsHold } from "../migration/schema/definitions.js";
import { catchUpUntilClose } from "../migration/syncing/catch-up.js";
import { checkCrossingKeys } from "../preflight/crossing-keys.js";
import { readCopiedTables } from "../state/tables.js";
import { say } from "../words.js";
import { Orphans } from "./orphans.js";
import type { Participant } from "./participant.js";

/** The target's constraints that the source does not enforce for it, and that merges do not check. */
export async function checkingConstraints(migration: Migration, derived: DerivedTable[]): Promise<Participant> {
  const { target, record, readTables, emit } = migration;
  const filled = derived.map(({ into }) => into);
  const orphans = await Orphans.prepare(target, await readCopiedTables(target), filled);
  const catchUp = (): Promise<void> => catchUpUntilClose(migration);

  /** A rehearsal's tables that do not move are as old as its scratch database, so there it only warns. */
  const requireNoOrphans = async (): Promise<void> => {
    const { refused, unchecked } = await orphans.search(
      migration.isAsIfFrozen ? (_, work) => work(migration) : readTables,
      migration.unchecked,
    );
    migration.unchecked = unchecked;
    if (!refused) return;
    if (!record.rehearsal) throw refused;
    emit({
      type: "warning",
      code: "would-stop",
      message: say`The real run would have stopped here. ${refused.problem}`,
    });
  };

  return {
    check: () => checkCrossingKeys(target, orphans.keys),
    async ready() {
      migration.unchecked = undefined;
      // The second search is of what came in during the first.
      for (let searches = orphans.keys.length > 0 ? 2 : 0; searches > 0; searches--) {
        await catchUp();
        await requireNoOrphans();
      }
      await requireConstraintsHold(migration, catchUp);
    },
    async prove() {
      await requireNoOrphans();
      if (record.back) await requireConstraintsHold(migration);
    },
  };
}
