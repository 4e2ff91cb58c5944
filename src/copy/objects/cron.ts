import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { literal, MOVED_EXTENSIONS } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import type { Job } from "../../state/record.js";
import { say, SOURCE, TARGET } from "../../words.js";

const ALTER_JOB = "has_function_privilege('cron.alter_job(int8, text, text, text, text, bool)', 'execute')";
/** pg_cron shows a role only its own jobs. */
const HERE = "database = current_database()";
const JOBS = `cron.job where ${HERE}`;

export function hasCron(connection: Connection): Promise<boolean> {
  return connection.value<boolean>(
    `select exists (select from ${MOVED_EXTENSIONS} e where extname = 'pg_cron' and has_schema_privilege(to_regnamespace('cron'), 'usage'))`,
  );
}

export function readJobs(connection: Connection, which = HERE): Promise<Job[]> {
  return connection.rows<Job>(`
    set local row_security = on;
    select jobname::text as name, schedule, command, username as user, active from cron.job where ${which} order by jobid`);
}

function isSame(one: Job, other: Job): boolean {
  return one.name === other.name && one.schedule === other.schedule && one.command === other.command;
}

export function without(jobs: Job[], others: Job[] = []): Job[] {
  return jobs.filter((job) => !others.some((other) => isSame(job, other)));
}

/** Before Go Live: the target's jobs that are not also the source's. */
export async function readOwnJobs({ source, target }: Sides): Promise<Job[]> {
  return (await hasCron(source)) && (await hasCron(target))
    ? without(await readJobs(target), await readJobs(source))
    : [];
}

/** Also where the plan leaves pg_cron itself behind. */
async function checkStayingJobs(source: Connection): Promise<Finding[]> {
  const [cron] = await source.rows<{ usable: boolean; hidden: boolean }>(`
    select has_schema_privilege(n.oid, 'usage') as usable, row_security_active(c.oid) as hidden
    from pg_extension, pg_class c join pg_namespace n on n.oid = relnamespace where (extname, nspname, relname) = ('pg_cron', 'cron', 'job')`);
  if (!cron) return [];
  const names = (cron.usable ? await readJobs(source) : []).map(({ name, command }) => name ?? command);
  if (cron.hidden || !cron.usable) names.push("any of other roles");
  return those(
    names.length > 0 &&
      warning(
        "cron-jobs",
        say`Only some tables move, so pg_cron's jobs stay on the ${SOURCE}, and go on running there: ${listed(names, 20)}.`,
        say`After the switch, unschedule there each job that uses a table that has moved, and schedule it on the ${TARGET}.`,
      ),
  );
}

/** `installed`: the target must have pg_cron by now. */
export async function checkJobs(
  { source, target }: Sides,
  { installed, stay }: { installed: boolean; stay: boolean },
): Promise<Finding[]> {
  if (stay) return checkStayingJobs(source);
  const [found] = await source.rows<{ role: string; hidden: boolean }>(`
    select quote_ident(current_user) as role, not has_schema_privilege(n.oid, 'usage') or row_security_active(c.oid) as hidden
    from ${MOVED_EXTENSIONS} e, pg_class c join pg_namespace n on n.oid = relnamespace where (extname, nspname, relname) = ('pg_cron', 'cron', 'job')`);
  if (!found) return [];
  const jobs = (await hasCron(source)) ? await readJobs(source) : [];
  const me = await target.row<{ name: string; role: string; superuser: boolean }>(
    "select rolname as name, quote_ident(rolname) as role, rolsuper as superuser from pg_roles where rolname = current_user",
  );
  const strangers = me.superuser ? [] : [...new Set(jobs.map(({ user }) => user))].filter((user) => user !== me.name);
  const idle = jobs.filter(({ active }) => !active).map(({ name, schedule }) => name ?? schedule);
  return those(
    found.hidden &&
      warning(
        "cron-jobs",
        say`${found.role} sees only its own jobs of pg_cron's. Any others stay on the ${SOURCE}, and go on running there.`,
        say`After Go Live, have each role unschedule its jobs there, and schedule them on the ${TARGET}.`,
      ),
    strangers.length > 0 &&
      warning(
        "cron-jobs",
        say`Only a superuser may schedule a job for another role, so those of ${listed(strangers)} will run as ${me.role} on the ${TARGET}.`,
        say`If that will not do, have those roles unschedule them before the freeze, and schedule them on the ${TARGET} after Go Live.`,
      ),
    idle.length > 0 &&
      !me.superuser &&
      !((await hasCron(target)) && (await target.value<boolean>(`select ${ALTER_JOB}`))) &&
      warning(
        "cron-jobs",
        say`These jobs of pg_cron's are not active, and stay behind, since ${me.role} may not run cron.alter_job on the ${TARGET}: ${listed(idle)}.`,
        say`If they are needed, on the ${TARGET}: grant execute on function cron.alter_job to ${me.role};`,
      ),
    installed &&
      jobs.length > 0 &&
      !(await hasCron(target)) &&
      blocker(
        "cron-jobs",
        say`The ${SOURCE} has jobs of pg_cron's, and this role cannot use pg_cron on the ${TARGET}.`,
        say`On the ${TARGET}: create extension if not exists pg_cron; grant usage on schema cron to ${me.role};`,
      ),
  );
}

/** Stops those of these jobs that are active, and returns their names. */
export async function stopJobs(connection: Connection, jobs: Job[], which = HERE): Promise<string[]> {
  const stop = (await connection.value<boolean>(`select ${ALTER_JOB}`))
    ? "alter_job(jobid, active => false)"
    : "unschedule(jobid)";
  return connection.values<string>(`
    set local row_security = on;
    select coalesce(jobname::text, 'job ' || jobid), cron.${stop} from cron.job where ${which} and active
      and ${literal(JSON.stringify(jobs))}::jsonb @> jsonb_build_array(jsonb_build_object('name', jobname, 'schedule', schedule, 'command', command))`);
}

/** After the seal, and in this order, so that no job is ever due on both sides. It can be run again. */
export async function moveJobs({ source, target }: Sides, jobs: Job[]): Promise<void> {
  await stopJobs(source, jobs);
  const { alters, superuser } = await target.row<{ alters: boolean; superuser: boolean }>(
    `select ${ALTER_JOB} as alters, current_setting('is_superuser')::bool as superuser`,
  );
  await target.transaction(async () => {
    for (const { name, schedule, command, user, active } of jobs.filter((job) => job.active || alters)) {
      const [known] = await target.values<number>(
        `select jobid from ${JOBS} and jobname::text is not distinct from $1 and (schedule, command) = ($2, $3) and (username = $4 or not $5)`,
        [name, schedule, command, user, superuser],
      );
      const given = name === null ? [schedule, command] : [name, schedule, command];
      const id =
        known ?? (await target.value<number>(`select cron.schedule(${given.map((text) => literal(text)).join(", ")})`));
      if (alters)
        await target.run("select cron.alter_job($1, username => $2, active => $3)", [
          id,
          superuser ? user : null,
          active,
        ]);
    }
  }, "begin; set local row_security = on");
}
