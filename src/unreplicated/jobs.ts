import { checkJobs, hasCron, moveJobs, readJobs, without } from "../copy/objects/cron.js";
import type { Keeping, Participant } from "../cutover/participant.js";
import type { Using } from "../migration/migration.js";
import { cannot } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { doJobsStay } from "../preflight/jobs.js";
import { asEvent } from "../report/finding.js";

/** pg_cron's jobs are read before the seal, and moved after the switch. */
export async function carryingJobs(
  migration: Sides & Using<"record" | "emit">,
  keeping: Keeping,
): Promise<Participant> {
  const { source, record, emit } = migration;
  const hasAny = await hasCron(source);
  const stay = hasAny && (await doJobsStay(migration, record.selection));
  return {
    async check() {
      const findings = await checkJobs(migration, { installed: true, stay });
      // No `check` comes before a rollback.
      for (const finding of record.back ? findings : []) if (finding.level === "warning") emit(asEvent(finding));
      return findings;
    },
    async look() {
      // They are recorded with the proof.
      if (hasAny && !stay) keeping.kept.jobs = without(await readJobs(source), record.selection.ownJobs);
      return undefined;
    },
    async chore() {
      const { jobs = [] } = keeping.kept;
      if (jobs.length === 0) return;
      await moveJobs(migration, jobs).catch(cannot("move pg_cron's jobs"));
      await keeping.keep({ jobs: undefined });
    },
  };
}
