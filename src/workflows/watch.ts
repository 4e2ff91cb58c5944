import { setTimeout as sleep } from "node:timers/promises";
import { Interruption } from "../errors.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { migrationName } from "../plan/names.js";
import { inTurn } from "./databases.js";
import { observe } from "./observe.js";
import { type Status, status } from "./status.js";

export interface Sight {
  now: Status;
  name: string;
  id: string | undefined;
  /** When the look began. */
  began: number;
  sleep: (milliseconds: number) => Promise<void>;
}

/** Shows the status to `show`, again and again until that returns something. */
export async function watchStatus<Result>(
  invocation: Invocation,
  show: (sight: Sight) => Promise<Result | undefined>,
): Promise<Result> {
  const { plan, addresses, signal } = invocation;
  const look = async (migration: Migration): Promise<Result | undefined> => {
    const [began, { scope, stored, servers }] = [performance.now(), migration];
    const now = await status(migration);
    return show({ now, began, name: scope.name, id: stored?.id, sleep: (time) => servers.source.sleep(time) });
  };
  if (!plan.databases) return observe(invocation, look);

  // It keeps no session, since a server may have more databases than connections.
  const rest = (time: number): Promise<void> =>
    sleep(time, undefined, { signal }).catch(() => Promise.reject(new Interruption("interrupted", "Stopped.")));
  for (let looks = 0; ;) {
    let id: string | undefined;
    const began = performance.now();
    const now = await inTurn(invocation, { begunOnly: true, tellsOfLate: looks++ === 0 }, (each) =>
      observe(each, (migration) => ((id ??= migration.stored?.id), status(migration))),
    );
    const result = await show({ now, began, id, name: migrationName(plan, addresses.source.dbname), sleep: rest });
    if (result !== undefined) return result;
  }
}
