import { dropPublication } from "../../changes/publication.js";
import { readJobs, stopJobs } from "../../copy/objects/cron.js";
import { Failure } from "../../errors.js";
import type { Migration, Using } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { atHome, HOME, STAGING } from "../../postgres/sql/home.js";
import { identifier, IS_USERS_EVENT_TRIGGER, literal } from "../../postgres/sql/identifiers.js";
import { readResidents } from "../../state/homes.js";
import { readStreamNotes } from "../../state/stream-notes.js";
import { say, sentence } from "../../words.js";

type Heir = Connected & Using<"emit">;

const ENABLED_SUBSCRIPTIONS = `
  select datname::text as database, subname::text as name from pg_subscription join pg_database d on d.oid = subdbid where subenabled`;

/** Few roles may read `cron.database_name`, and any can see where the scheduler runs. */
const CRON_HOMES = `
  select datname::text from pg_stat_activity where application_name = 'pg_cron scheduler'
  union select current_database()::text from pg_extension where extname = 'pg_cron'`;

const UNSCHEDULE = `
  set local row_security = on;
  select coalesce(jobname::text, 'job ' || jobid), cron.unschedule(jobid) from cron.job where database = current_database()`;

/**
 * A copied subscription takes changes from the slot that the source's reads, and a copied job does its work twice. In the
 * server's other databases, only what runs on the source's server too is stopped, and a failure is a warning.
 */
export async function stopTwins({ source, target, servers, emit }: Heir): Promise<void> {
  const own = servers.target.address.dbname;
  const isOneServer = servers.source.started === servers.target.started;
  const attempt = (what: string, database: string, work: (there: Connection) => Promise<string[]>): Promise<void> =>
    servers.target
      .neighbour(database)
      .once("jobs", work)
      .then(
        (names) => {
          const message = `Stopped on the copy, in the database ${database}: ${what} ${listed(names, 20)}.`;
          if (names.length > 0) emit({ type: "note", code: "inherited", message });
        },
        (error: unknown) => {
          if (!(error instanceof Failure) || servers.target.signal.aborted) throw error;
          const message = say`Cannot stop ${what} in the copy's database ${database}. ${sentence(error.problem)} Do that now, as a role that may.`;
          emit({ type: "warning", code: "inherited", message });
        },
      );

  type Subscription = { database: string; name: string };
  const ours = isOneServer ? [] : await source.rows<Subscription>(ENABLED_SUBSCRIPTIONS);
  for (const { database, name } of await target.rows<Subscription>(ENABLED_SUBSCRIPTIONS)) {
    const disable = `alter subscription ${identifier(name)} disable`;
    if (database === own) await target.run(disable).catch(cannot(`disable the copy's subscription ${name}`, BY_OWNER));
    if (database === own || ours.some((each) => each.database === database && each.name === name))
      await attempt("the subscription", database, (there) => there.run(disable).then(() => [name]));
  }

  for (const home of await target.values<string>(CRON_HOMES))
    await attempt("pg_cron's jobs", home, async (there) => {
      if (!(await there.value<boolean>("select exists (select from pg_extension where extname = 'pg_cron')")))
        return [];
      const mine = await readJobs(there, `database = ${literal(own)}`);
      const twins = isOneServer
        ? []
        : await servers.source
            .neighbour(home === own ? servers.source.address.dbname : home)
            .once("jobs", (cron) => readJobs(cron, "active"))
            .catch(() => []);
      // Go Live schedules the source's anew. An inherited one would connect to the source's port.
      const stopped = [
        ...(home === own ? await there.values<string>(UNSCHEDULE) : []),
        ...(await stopJobs(there, [...mine, ...twins], isOneServer ? `database = ${literal(own)}` : "true")),
      ];
      if (await there.value<boolean>("set local row_security = on; select row_security_active('cron.job')"))
        emit({ type: "warning", code: "inherited", message: HIDDEN_JOBS });
      return stopped;
    });
}

const BY_OWNER =
  "It takes changes that are meant for the source. Disable it as its owner, then run the same command again.";
const HIDDEN_JOBS =
  "This role sees only its own jobs of pg_cron's. Any others run on the copy too: have their roles unschedule them there.";

/** What we had put on the source, but for the schema `rcdml`, which is the copy's proof until the state takes its place. */
export async function removeInherited(migration: Migration): Promise<void> {
  const { source, target, servers, plan, scope, emit } = migration;
  // Until Go Live they would add rows of their own, or forbid our DDL. The seal gives them the state that the source's have.
  const triggers = await target.values<string>(`
    select format('alter event trigger %I disable', evtname) from pg_event_trigger e
    where evtenabled <> 'D' and ${IS_USERS_EVENT_TRIGGER} and pg_has_role(evtowner, 'usage')`);
  for (const sql of scope.selection.schema === "clone" ? triggers : []) await target.run(sql);
  const residents = await readResidents(target);
  const streams = (await readStreamNotes(target)).map(({ stream }) => stream);
  for (const name of [scope.name, ...residents.flatMap(({ notes }) => notes?.name ?? []), ...streams])
    await dropPublication(target, name, plan.wait.transactions);
  for (const { home } of residents.filter(({ notes, home }) => notes && home !== target.home))
    await target.run(atHome(`drop schema if exists ${HOME}, ${STAGING} cascade`, home));
  if (servers.source.started === servers.target.started) return;

  // A slot that came with the files would give its reader the source's changes again, and then ours.
  const slots = await target.rows<{ name: string; own: boolean }>(
    `select slot_name::text as name, database is not distinct from current_database() as own
     from pg_replication_slots where slot_name = any ($1) and not active`,
    [await source.values<string>("select slot_name::text from pg_replication_slots")],
  );
  for (const { name } of slots.filter(({ own }) => own))
    await target.run("select pg_drop_replication_slot($1)", [name]).catch(cannot(`drop the copy's slot ${name}`));
  const others = slots.flatMap(({ name, own }) => (own ? [] : name));
  if (others.length > 0)
    emit({
      type: "warning",
      code: "inherited",
      message: `The copy's server has slots of the source's that nothing reads, and keeps its WAL for them: ${listed(others, 20)}. Unless you need one, drop it there, with: select pg_drop_replication_slot(${literal(others[0] ?? "")});`,
    });
}

/**
 * The tables that have been written on a copy of the source's files. A recovery starts the counters from nothing. If they know of the
 * function that `reserve` made, they came from the source, and tell nothing.
 */
export function readWritten(target: Connection): Promise<string[]> {
  return target.values<string>(`
    select format('%I.%I', schemaname, relname) from pg_stat_user_tables
    where n_tup_ins + n_tup_upd + n_tup_del > 0 and pg_stat_get_tuples_inserted('pg_proc'::regclass) = 0`);
}
