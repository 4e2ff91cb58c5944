import { isDeepStrictEqual } from "node:util";
import { Failure } from "../../errors.js";
import type { Plan } from "../../plan/plan.js";
import { formatDuration } from "../../plan/quantities.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import type { Route } from "../../state/record.js";
import { describeRoute, type Pooler, routeOf } from "./pooler.js";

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
    findings.push(blocker(`${error.message.replace(/\.$/, "")}.`, fix));
    return undefined;
  }
}

/** Tries the admin console and the file, and changes neither. `ends` are where it must point now, and where it must not yet. */
export async function checkPooler(
  pooler: Pooler,
  plan: Plan,
  ends: { from: string; to: Route } | undefined,
): Promise<Finding[]> {
  const { database, file } = pooler.plan;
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
  const entry = await pooler.entry();
  if (!entry)
    return [...findings, blocker(`PgBouncer has no database named ${database}.`, "Correct switch.pgbouncer.database.")];
  // Resuming what is not paused does nothing, and only an admin may.
  if (entry.paused === "0")
    await tried(findings, "Add that user to admin_users in pgbouncer.ini.", () => pooler.resume());

  const waitLimit = Number(settings.query_wait_timeout) * 1000;
  return findings.concat(
    those(
      inFile &&
        !isDeepStrictEqual(inFile, routeOf(entry)) &&
        blocker(
          `PgBouncer sends ${database} to ${describeRoute(routeOf(entry))}, and ${file} says ${describeRoute(inFile)}.`,
          "Name the file that PgBouncer includes, or reload PgBouncer.",
        ),
      ends &&
        entry.database !== ends.from &&
        entry.database !== ends.to.dbname &&
        blocker(
          `PgBouncer sends ${database} to the database ${entry.database}, and the source is ${ends.from}.`,
          "Correct switch.pgbouncer.database.",
        ),
      entry.paused !== "0" &&
        warning(`PgBouncer has ${database} paused, and a cutover would resume it.`, "Find out who paused it."),
      isDeepStrictEqual(routeOf(entry), { ...ends?.to }) &&
        blocker(
          `PgBouncer already sends ${database} to the target.`,
          "Point it at the source, which has every row until the cutover.",
        ),
      (entry.pool_mode ?? settings.pool_mode) === "session" &&
        warning(
          `PgBouncer pools ${database} by session, so its PAUSE waits until every client has disconnected.`,
          "Use pool_mode = transaction, or see that no client stays connected for longer than wait.writers.",
        ),
      waitLimit > 0 &&
        waitLimit < plan.downtime.max &&
        warning(
          `PgBouncer fails a client that has waited for ${formatDuration(waitLimit)}, and a pause may last ${formatDuration(plan.downtime.max)}.`,
          "Lower downtime.max to below query_wait_timeout.",
        ),
    ),
  );
}
