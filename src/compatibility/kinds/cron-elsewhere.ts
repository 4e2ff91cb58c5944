import { Failure } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { literal } from "../../postgres/sql/identifiers.js";
import { blocker, those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";

interface Jobs {
  /** The database in which pg_cron lives. */
  home: string;
  active: { name: string; command: string }[];
  /** This role sees those of every role. */
  areAll: boolean;
}

/** Few roles may read `cron.database_name`, and any can see where the scheduler runs. */
const HOME = `
  select datname::text from pg_stat_activity where application_name = 'pg_cron scheduler' and datname <> current_database()`;

/** Those for this database, if pg_cron lives in another. */
async function readJobs(server: Server, connection: Connection): Promise<Jobs | undefined> {
  const [home] = await connection.values<string>(HOME);
  if (home === undefined) return undefined;
  const neighbour = server.neighbour(home);
  try {
    const there = await neighbour.connect("jobs");
    if (!(await there.value<boolean>("select exists (select from pg_extension where extname = 'pg_cron')")))
      return undefined;
    return await there.row<Jobs>(`
      set local row_security = on;
      select current_database() as home, not row_security_active('cron.job') as "areAll", array(
        select json_build_object('name', coalesce(jobname::text, 'job ' || jobid), 'command', command) from cron.job
        where database = ${literal(server.address.dbname)} and active order by jobid) as active`);
  } catch (error) {
    if (!(error instanceof Failure)) throw error;
    return { home, active: [], areAll: false };
  } finally {
    neighbour.close();
  }
}

/** Jobs move with the database that has pg_cron, and by default that is `postgres`. */
export const CRON_ELSEWHERE: Kind = {
  applies: always,
  async find({ source, target, servers, given }) {
    const ours = given.isRehearsal ? undefined : await readJobs(servers.source, source);
    if (!ours) return [];
    const theirs = ours.active.length > 0 ? await readJobs(servers.target, target) : undefined;
    const lacking = ours.active.filter(({ command }) => !theirs?.active.some((job) => job.command === command));
    const [from, to] = [servers.source, servers.target].map(({ address }) => literal(address.dbname));
    const fix =
      `After Go Live, run this in the source's database ${ours.home}, run what it prints where the target has pg_cron, and unschedule them on the source:\n` +
      `select format('select cron.schedule_in_database(%L, %L, %L, %L, %L);', coalesce(jobname::text, 'job ' || jobid), schedule, command, ${to}, ` +
      `nullif(username, current_user)) from cron.job where database = ${from} and active;`;
    return those(
      lacking.length > 0 &&
        blocker(
          "cron-elsewhere",
          `pg_cron lives in the database ${ours.home}, so its jobs for this one will not run on the target: ${listed(
            lacking.map(({ name }) => name),
            10,
          )}.`,
          fix,
        ),
      !ours.areAll &&
        warning(
          "cron-elsewhere",
          `pg_cron lives in the database ${ours.home}, where this role cannot see every job. Any for this database will not run on the target.`,
          fix,
        ),
    );
  },
};
