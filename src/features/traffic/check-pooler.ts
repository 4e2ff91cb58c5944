import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../errors.js";
import type { Plan, PoolerPlan } from "../../plan/plan.js";
import { formatDuration } from "../../plan/quantities.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import type { Route } from "../../state/record.js";
import { render, say, sentence, SOURCE, TARGET } from "../../words.js";
import type { Settings } from "./admin-console.js";
import { findLockout, findOtherEntries, findProcessesLeftOut } from "./check-setup.js";
import { describeRoute, type Pooler, type PoolerEntry, routeOf } from "./pooler.js";

/** The value, or the failure as a blocker with this fix. */
async function tried<Value>(
  findings: Finding[],
  fix: string,
  attempt: () => Value | Promise<Value>,
): Promise<Value | undefined> {
  try {
    return await attempt();
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    findings.push(blocker("pgbouncer", sentence(error.words), fix));
    return undefined;
  }
}

/** Where PgBouncer must point now, and where it must not yet. In a rollback it may do either, since the first switch may have failed. */
interface Ends {
  from: Route;
  to: Route;
  back: boolean;
}

/** Tries the admin console and the file, and changes neither. */
export async function checkPooler(pooler: Pooler, plan: Plan, ends: Ends): Promise<Finding[]> {
  const { database } = pooler.plan;
  const findings: Finding[] = [];
  const inFile = await tried(
    findings,
    `Move the [databases] line of ${database} into that file, and %include it in pgbouncer.ini.`,
    () => pooler.file.route(),
  );
  if (inFile)
    await tried(findings, "Run rcdml as the file's owner, with the right to write to its folder.", () =>
      pooler.file.tryWriting(),
    );
  const settings = await tried(findings, "Correct switch.pgbouncer.admin.", () => pooler.settings());
  if (!settings) return findings;
  const entries = (await pooler.entry()).filter((entry) => entry !== undefined);
  if (entries.length < settings.length)
    return [
      ...findings,
      blocker("pgbouncer", `PgBouncer has no database named ${database}.`, "Correct switch.pgbouncer.database."),
    ];
  // Resuming what is not paused does nothing, and only an admin may.
  if (entries.every(({ paused }) => paused === "0"))
    await tried(findings, "Add that user to admin_users in pgbouncer.ini.", () => pooler.resume());

  const all = plan.switch.pgbouncer ?? [];
  for (const [index, entry] of entries.entries()) {
    const own = settings[index] ?? {};
    const source = isDeepStrictEqual(routeOf(entry), { ...ends.to }) ? [ends.from] : [ends.from, routeOf(entry)];
    findings.push(
      ...those(
        findLockout(pooler, own),
        await findProcessesLeftOut(pooler, own, all),
        await findOtherEntries(pooler, own, all, source),
      ),
      ...checkEntry(pooler.plan, plan, { entry, settings: own, inFile }, ends),
    );
  }
  return [...new Map(findings.map((finding) => [render(finding.problem), finding])).values()];
}

function checkEntry(
  { database, file }: PoolerPlan,
  plan: Plan,
  { entry, settings, inFile }: { entry: PoolerEntry; settings: Settings; inFile: Route | undefined },
  ends: Ends,
): Finding[] {
  const waitLimit = Number(settings.query_wait_timeout) * 1000;
  return those(
    inFile &&
      !isDeepStrictEqual(inFile, routeOf(entry)) &&
      blocker(
        "pgbouncer",
        `PgBouncer sends ${database} to ${describeRoute(routeOf(entry))}, and ${file} says ${describeRoute(inFile)}.`,
        "Name the file that PgBouncer includes, or reload PgBouncer.",
      ),
    !ends.back &&
      entry.database !== ends.from.dbname &&
      entry.database !== ends.to.dbname &&
      blocker(
        "pgbouncer",
        say`PgBouncer sends ${database} to the database ${entry.database}, and the ${SOURCE} is ${ends.from.dbname}.`,
        "Correct switch.pgbouncer.database.",
      ),
    entry.paused !== "0" &&
      warning(
        "pgbouncer",
        `PgBouncer has ${database} paused, and a cutover would resume it.`,
        "Find out who paused it.",
      ),
    !ends.back &&
      isDeepStrictEqual(routeOf(entry), { ...ends.to }) &&
      blocker(
        "pgbouncer",
        say`PgBouncer already sends ${database} to the ${TARGET}.`,
        say`Point it at the ${SOURCE}, which has every row until the cutover.`,
      ),
    (entry.pool_mode ?? settings.pool_mode) === "session" &&
      warning(
        "pgbouncer",
        `PgBouncer pools ${database} by session, so its PAUSE waits until every client has disconnected.`,
        "Use pool_mode = transaction, or see that no client stays connected for longer than wait.writers.",
      ),
    waitLimit > 0 &&
      waitLimit < plan.downtime.max &&
      warning(
        "pgbouncer",
        `PgBouncer fails a client that has waited for ${formatDuration(waitLimit)}, and a pause may last ${formatDuration(plan.downtime.max)}.`,
        "Lower downtime.max to below query_wait_timeout.",
      ),
  );
}
