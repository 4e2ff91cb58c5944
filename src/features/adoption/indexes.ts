import { pinned, readTargetPins } from "../../apply/pins.js";
import { runQueue } from "../../migration/copying/copy-rows.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { HOME } from "../../postgres/sql/home.js";
import { hasForeignHeir, isUserSchema } from "../../postgres/sql/identifiers.js";
import type { Builder } from "../../state/record.js";
import { addTasks, type NewTask, readTasks, STAGE } from "../../state/tasks.js";

/**
 * The collations that indexes use, each with the version of the library that is behind it now. Before 15 the database's own has no
 * version, so for the C library any collation of that stands in. `outdated`: the server itself has noted another.
 */
const COLLATIONS = `
  with library as (
    select pg_collation_actual_version(oid) as version from pg_collation
    where collprovider = 'c' and collcollate !~ '^(C|POSIX|C[.].*)$' order by oid limit 1)
  select oid, oid::regcollation::text as name, actual, coalesce(noted <> actual, false) as outdated
  from pg_collation c, (select to_jsonb(d) as own from pg_database d where datname = current_database()) d, lateral (
    select case when collprovider = 'd' then own ->> 'datcollversion' else collversion end as noted,
           case when collprovider = 'd' and own ->> 'datlocprovider' = 'i' then pg_collation_actual_version(to_regcollation('"und-x-icu"'))
                when collprovider = 'd' and own ->> 'datlocprovider' = 'b' then own ->> 'datcollversion'
                when collprovider not in ('c', 'd') then pg_collation_actual_version(c.oid)
                when case collprovider when 'd' then own ->> 'datcollate' else collcollate end not in ('C', 'POSIX') then (table library)
           end as actual) versions
  where oid in (select unnest(indcollation) from pg_index where indexrelid >= 16384)`;

interface Collation {
  oid: number;
  name: string;
  actual: string | null;
  outdated: boolean;
}

/** What an index that is built on this server depends on. */
export async function readBuilder(database: Connection): Promise<Builder> {
  const collations = await database.rows<Collation>(COLLATIONS);
  return {
    major: await database.value<number>("select current_setting('server_version_num')::int / 10000"),
    collations: Object.fromEntries(collations.map(({ name, actual }) => [name, actual])),
  };
}

interface Chore {
  name: string;
  relation: number;
  weight: number;
  ours: boolean;
}

const OF_USERS = `pg_class t join pg_namespace n on n.oid = t.relnamespace and ${isUserSchema("nspname")}`;
const CHORE = `t.oid as relation, t.relpages::int8 * 8192 as weight, pg_has_role(t.relowner, 'usage') as ours`;

/** A new version may stem words in another way. */
const STALE_INDEXES = `
  select indexrelid::regclass::text as name, ${CHORE} from ${OF_USERS} join pg_index on indrelid = t.oid
  where t.relkind <> 'p' and t.relpersistence <> 't' and indisvalid
    and (indcollation::oid[] && $1::oid[] or $2 and indexprs is not null and pg_get_indexdef(indexrelid) ~ 'to_tsvector')`;

const UNANALYZED = `
  select t.oid::regclass::text as name, ${CHORE} from ${OF_USERS}
  where (relkind = 'p' and not relispartition or relkind in ('r', 'm') and relpersistence <> 't' and pg_relation_size(t.oid) > 0)
    and not exists (select from pg_stats where (schemaname, tablename) = (nspname, relname)) and not ${hasForeignHeir("t.oid")}`;

/** Rebuilds the indexes that this server would not find its way in, and gathers the statistics that it lacks. The queue keeps what is done. */
export async function refitTarget(migration: Migration, built: Builder): Promise<Builder> {
  const { target, emit } = migration;
  const [now, collations, pins, queued] = await Promise.all([
    readBuilder(target),
    target.rows<Collation>(COLLATIONS),
    readTargetPins(target),
    readTasks(target),
  ]);
  const changed = collations.filter(
    ({ name, actual, outdated }) => outdated || (name in built.collations && built.collations[name] !== actual),
  );
  const stale = await target.rows<Chore>(STALE_INDEXES, [changed.map(({ oid }) => oid), now.major !== built.major]);
  const tasksOf = (chores: Chore[], verb: string, stage: NewTask["stage"]): NewTask[] =>
    chores.flatMap(({ name, relation, weight, ours }) => {
      const needed = pins.filter(({ tables }) => tables.includes(relation));
      const work = { type: "sql" as const, sql: pinned(`${verb} ${name}`, needed) };
      return ours ? { stage, weight, work, tableOid: null, label: `${verb} ${name}` } : [];
    });
  const tasks = [
    ...tasksOf(stale, "reindex index", STAGE.index),
    ...tasksOf(await target.rows<Chore>(UNANALYZED), "analyze", STAGE.analyze),
  ];
  if (tasks.length > 0) {
    migration.step("adopt.refit");
    const labels = new Set(queued.flatMap(({ label, tableOid }) => (tableOid === null ? label : [])));
    await addTasks(
      target,
      tasks.filter(({ label }) => !labels.has(label)),
    );
    await runQueue(migration, new Map());
  }

  const namesOf = (ours: boolean): string[] => stale.flatMap((index) => (index.ours === ours ? index.name : []));
  const [rebuilt, others] = [namesOf(true), namesOf(false)];
  const why = "whose collation or text search may be another on this server";
  if (rebuilt.length > 0)
    emit({ type: "note", code: "collation", message: `Rebuilt the indexes ${why}: ${listed(rebuilt, 10)}.` });
  if (others.length > 0)
    emit({
      type: "warning",
      code: "collation",
      message: `This role may not rebuild these indexes, ${why}. On the target, as their owner: ${others.map((name) => `reindex index ${name};`).join(" ")}`,
    });
  else await noteVersions(target, changed);
  return now;
}

/** Otherwise the server warns each session. It is the owner's to do, and loses nothing if it is not done. */
async function noteVersions(target: Connection, collations: Collation[]): Promise<void> {
  const database = await target.value<string>("select quote_ident(current_database())");
  for (const { name } of collations.filter(({ outdated }) => outdated))
    await target
      .run(
        name === '"default"'
          ? `alter database ${database} refresh collation version`
          : `alter collation ${name} refresh version`,
      )
      .catch((error: unknown) => {
        if (!(error instanceof ServerError)) throw error;
      });
}

/** SQL that forgets those tasks, so that the next server has them done again. */
export const FORGET_REFIT = `delete from ${HOME}.tasks where table_oid is null and stage in (${STAGE.index}, ${STAGE.analyze})`;
