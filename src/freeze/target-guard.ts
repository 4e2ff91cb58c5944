import type { Connection } from "../postgres/connect/connection.js";
import { alterEach } from "../postgres/locks/locks.js";
import { atHome, HOME } from "../postgres/sql/home.js";
import { qualified, TARGET_GUARD } from "../postgres/sql/identifiers.js";
import type { Relation } from "../state/tables.js";

/** One trigger that the target needs and does not have, or that someone has switched off, if only for a moment. */
export interface Gap extends Relation {
  trigger: string;
  /** The tables, of those asked about, whose rows can be written through it. */
  exposes: number[];
  /** The owner, if that has given up its right to create triggers. */
  lacking: string | null;
}

const [STATEMENTS, ROWS] = [TARGET_GUARD, `${TARGET_GUARD}_rows`];

/**
 * A statement's trigger fires only on the table that the statement names, so parents and partitions need it too. A parent that
 * also holds rows which do not move must go on taking writes, so the tables below it are guarded row by row.
 */
const GAPS = `
  with recursive
  moving (root, oid) as (
    select oid, oid from unnest($1::oid[]) oid
    union select root, inhrelid from moving m join pg_inherits on inhparent = m.oid join pg_class c on c.oid = inhrelid and relispartition),
  ways (root, leaf, oid) as (
    select root, oid, oid from moving
    union select root, leaf, inhparent from ways join pg_inherits on inhrelid = oid),
  others (oid) as (
    select oid from pg_class where relkind = 'r' and (relhassubclass or oid in (select inhrelid from pg_inherits))
    except select oid from moving
    union select inhparent from others join pg_inherits on inhrelid = oid),
  shared (oid) as (table others except select oid from moving),
  needed (root, oid, trigger) as (
    select root, oid, '${STATEMENTS}' from ways where oid not in (table shared)
    union select root, leaf, '${ROWS}' from ways join pg_class c on c.oid = leaf and relkind = 'r' where ways.oid in (table shared))
  select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label, trigger, array_agg(root) as exposes,
         case when not has_table_privilege(c.oid, 'trigger') then relowner::regrole::text end as lacking
  from needed join pg_class c on c.oid = needed.oid join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p') and pg_has_role(relowner, 'usage') and (
    pg_sequence_last_value('${HOME}.written') is not null
    -- Disabling a trigger rewrites its row, and not that of its dependency.
    or not exists (select from pg_trigger t join pg_depend d on (classid, objid) = (t.tableoid, t.oid)
                   where (tgrelid, tgname) = (c.oid, trigger::name) and t.xmin = d.xmin))
  group by c.oid, nspname, relname, relowner, trigger`;

/** Where others than `rcdml` can have written these tables of the target's. */
export function findGaps(target: Connection, tables: number[]): Promise<Gap[]> {
  return target.rows<Gap>(GAPS, [tables]);
}

/** Each waits for the table's writers. The trigger is an ordinary one, so replica mode passes it. */
export async function closeGaps(target: Connection, gaps: Gap[], patience: number): Promise<void> {
  const changes = gaps.map((table) => {
    const [name, { trigger, lacking }] = [qualified(table), table];
    const when =
      trigger === atHome(ROWS, target.home)
        ? `after insert or update or delete on ${name} for each row`
        : `before insert or update or delete or truncate on ${name} for each statement`;
    const create = `drop trigger if exists ${trigger} on ${name}; create trigger ${trigger} ${when} execute function ${HOME}.target_guard()`;
    const sql = lacking
      ? `grant trigger on ${name} to ${lacking}; ${create}; revoke trigger on ${name} from ${lacking}`
      : create;
    return { table, sql };
  });
  await alterEach(target, changes, patience);
  await target.run(`select setval('${HOME}.written', 1, false)`);
}

/** The guard opens just before the seal, and notes any write from then until Go Live is recorded. */
export function hasNotedWrite(target: Connection): Promise<boolean> {
  return target.value<boolean>(`select pg_sequence_last_value('${HOME}.written') is not null`);
}
