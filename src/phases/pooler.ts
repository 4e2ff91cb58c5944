import { blocker, type Finding, requireNoBlockers, warning } from "../catalog/preflight/finding.js";
import { checkPooler } from "../catalog/preflight/pooler.js";
import type { Pooler } from "../cutover/pooler.js";
import { Sentry } from "../cutover/sentry.js";
import { forgetPause, notePause, readPause } from "../cutover/traffic.js";
import { amend, Failure, Refusal } from "../errors.js";
import type { PoolerPlan } from "../plan/plan.js";
import { formatDuration, listed } from "../plan/quantities.js";
import { ConsoleError } from "../postgres/admin-console.js";
import type { Route } from "../state/record.js";
import type { Migration } from "./migration.js";

/** Where PgBouncer is to point. On the way back, that is where it pointed before. */
function routeToTarget({ stored, servers, command }: Migration, given: PoolerPlan): Route {
  const { hostaddr, host, port, dbname } = servers.target.address;
  if (command.back) return stored?.route ?? { host: hostaddr ?? host, port, dbname };
  return { host: given.host ?? hostaddr ?? host, port: given.port ?? port, dbname };
}

/** On the way back PgBouncer may point at either side, since the first switch may have failed. */
export async function findPoolerFaults(migration: Migration): Promise<Finding[]> {
  const { pooler, plan, command, servers } = migration;
  const given = plan.switch.pgbouncer;
  if (!pooler || !given) return [];
  const ends = { from: servers.source.address.dbname, to: routeToTarget(migration, given) };
  const findings = await checkPooler(pooler, given, plan, command.back ? undefined : ends);
  // A rehearsal switches nothing, and may run on a host that is far from PgBouncer.
  return command.scratch === undefined ? findings : findings.map(({ problem, fix }) => warning(problem, fix));
}

/** Everything that can fail is tried while clients are still being served. */
export async function preparePooler(migration: Migration): Promise<void> {
  const { pooler, plan, command } = migration;
  const given = plan.switch.pgbouncer;
  if (!pooler || !given) return;
  migration.step("downtime.pooler");
  requireNoBlockers(await findPoolerFaults(migration));
  if (!(await pooler.readsOurFile()))
    requireNoBlockers([
      blocker(
        `A change to ${given.file} does not reach PgBouncer on RELOAD.`,
        "%include that file in the [databases] section of pgbouncer.ini.",
      ),
    ]);
  await command.sentry?.tell("done");
  command.sentry = await Sentry.start();
}

/** Makes PgBouncer's clients wait. Returns the deadline of that wait, which the freeze then shares. */
export async function pauseClients(migration: Migration): Promise<number | undefined> {
  const { pooler, plan, command, servers } = migration;
  const given = plan.switch.pgbouncer;
  if (!pooler || !given || !command.sentry) return undefined;
  migration.step("downtime.pause");
  const pause = await notePause(migration.source, plan.downtime.max);
  await command.sentry.tell({
    pause,
    milliseconds: plan.downtime.max,
    pooler: given,
    route: routeToTarget(migration, given),
    source: servers.source.address,
    unseal: command.back ? servers.target.address : undefined,
  });
  const limit = Math.min(plan.wait.writers, plan.downtime.max);
  await pooler.pause(limit).catch(async (error: unknown) => {
    throw error instanceof ConsoleError && /timed out/.test(error.message)
      ? await lingeringClients(pooler, limit)
      : error;
  });
  return pause;
}

async function lingeringClients(pooler: Pooler, limit: number): Promise<Refusal> {
  const clients = await pooler.busyClients().catch(() => []);
  return new Refusal(
    `PgBouncer's PAUSE did not finish in ${formatDuration(limit)} (wait.writers)${clients.length > 0 ? `: it waits for ${listed(clients)}` : ""}.\n` +
      `End that client's transaction or session, then run: rcdml downtime`,
  );
}

/** After the seal. Clients are let go even if the switch fails, since an error is better for them than no answer. */
export async function switchPooler(migration: Migration): Promise<void> {
  const { pooler, plan, source, command } = migration;
  if (!pooler || !plan.switch.pgbouncer) return;
  try {
    await pooler.point(routeToTarget(migration, plan.switch.pgbouncer)).finally(async () => {
      migration.step("go-live.resume");
      if (command.sentry || (await readPause(source)) !== 0) await pooler.resume();
      await forgetPause(source);
      await command.sentry?.tell("done");
    });
  } catch (error) {
    if (!(error instanceof Failure) || migration.servers.source.signal.aborted) throw error;
    throw amend(error, {
      after:
        ".\nThe target has every row and takes writes; the source is sealed and takes none. " +
        "Mend that, then repeat only the switch with: rcdml go-live",
    });
  }
}
