import { setTimeout as sleep } from "node:timers/promises";
import { Refusal } from "../../errors.js";
import { formatDuration, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { rcdml, say } from "../../words.js";
import type { Poolers } from "./poolers.js";

/** Every role may read pg_locks. A session that is between transactions, or in a failed one, has none. */
const TRANSACTIONS = `
  select pid::text, (select min(virtualtransaction) from pg_locks held where held.pid = session.pid) as transaction
  from pg_stat_activity session where datname = current_database()`;

/** A PAUSE holds every client while it waits for each open transaction, a reader's too. This waits for them and holds nobody. */
export async function waitForOpenTransactions(source: Connection, poolers: Poolers, limit: number): Promise<void> {
  const giveUpAt = performance.now() + limit;
  let open = [...(await readOpen(source, poolers))];
  while (open.length > 0) {
    if (performance.now() >= giveUpAt)
      throw new Refusal(
        "pgbouncer",
        `PgBouncer's PAUSE would not finish in ${formatDuration(limit)} (wait.writers): it would wait for ${listed(open.map(([, client]) => client))}.`,
        say`No client was held. End that client's transaction or session, then run: ${rcdml("run", "--reuse-verify")}`,
      );
    await sleep(20);
    const now = await readOpen(source, poolers);
    open = open.filter(([transaction]) => now.has(transaction));
  }
}

/** Each one's client, by a name that no later transaction has. */
async function readOpen(source: Connection, poolers: Poolers): Promise<Map<string, string>> {
  const clients = (await Promise.all(poolers.all.map((pooler) => pooler.busyClients()))).flat();
  const sessions = await source.rows<{ pid: string; transaction: string | null }>(TRANSACTIONS);
  return new Map(
    clients.flatMap(({ name, backend }) =>
      sessions
        .filter(({ pid }) => pid === backend)
        .map(({ pid, transaction }) => [`${name} ${pid} ${transaction}`, name]),
    ),
  );
}
