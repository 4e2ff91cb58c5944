import { ConnectionLost } from "../errors.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { withMigration } from "../migration/opening/open.js";
import { despiteAbsentCopy } from "../migration/opening/reserved.js";
import { neighbourOf } from "../postgres/connect/address.js";
import { isOnlooker } from "../state/onlookers.js";
import { isRehearsing } from "../state/runner-lock.js";
import { despiteRemoval } from "../state/vanishing.js";

interface Observing {
  /** The work only reads, and nothing but what a member of `pg_monitor` may. */
  onlookers?: boolean;
  rehearsals?: boolean;
}

/**
 * For a command that looks on or steers, and waits for no runner. While the source is in a rehearsal on the target's
 * server, the command is about that rehearsal. `work` returns nothing in order to be called again, with fresh state.
 */
export async function observe<Result>(
  invocation: Invocation,
  work: (migration: Migration) => Promise<Result | undefined>,
  { onlookers = true, rehearsals = true }: Observing = {},
): Promise<Result> {
  const followed = new Set<string>();
  for (let scratch: string | undefined; ;) {
    const target = scratch ? neighbourOf(invocation.addresses.target, scratch) : invocation.addresses.target;
    // It may outlast a migration, and the next need not have the same homes.
    const here = { ...invocation, addresses: { source: { ...invocation.addresses.source }, target: { ...target } } };
    const look = async (migration: Migration): Promise<{ result: Result } | { scratch: string | undefined }> => {
      const { lacksTarget } = migration.command;
      for (; ; await migration.load()) {
        if (lacksTarget && migration.notes && !migration.notes.reserved) throw lacksTarget;
        if (scratch && !migration.notes) return { scratch: undefined };
        const { id = "", scratch: name } = migration.reading.rehearsal ?? {};
        if (rehearsals && !lacksTarget && name && !followed.has(id) && (await canFollow(migration, name))) {
          followed.add(id);
          return { scratch: name };
        }
        const result = await work(migration);
        if (result !== undefined) return { result };
      }
    };
    const looking = despiteAbsentCopy(here, (given) =>
      despiteRemoval(() => withMigration(given, { exclusive: false, removing: true, onlookers }, look)),
    );
    const outcome = await looking.catch((error: unknown) => {
      // The rehearsal has dropped its database.
      if (scratch && error instanceof ConnectionLost) return { scratch: undefined };
      throw error;
    });
    if ("result" in outcome) return outcome.result;
    ({ scratch } = outcome);
  }
}

/** How long to wait after a look that `began` then. It reads the source's whole catalog, so a slow one is repeated less often. */
export function rest(began: number, least: number): number {
  return Math.max(least, 3 * (performance.now() - began));
}

/** A rehearsal could not end an onlooker's session, and so could not drop its database. */
async function canFollow({ source, target }: Migration, database: string): Promise<boolean> {
  return (
    !isOnlooker(source) &&
    (await isRehearsing(source)) &&
    target.value<boolean>("select exists (select from pg_database where datname = $1)", [database])
  );
}
