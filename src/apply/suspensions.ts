import type { Connection } from "../postgres/connect/connection.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { OUR_TRIGGERS } from "../postgres/sql/identifiers.js";
import type { Suspension } from "../state/tables.js";

/** By the oid of the target's table. */
export async function readSuspensions(target: Connection): Promise<Map<number, Suspension[]>> {
  const tables = new Map<number, Suspension[]>();
  for (const { oid, ...suspension } of await target.rows<Suspension & { oid: number }>(SUSPENSIONS))
    tables.set(oid, [...(tables.get(oid) ?? []), suspension]);
  return tables;
}

/** SQL that is true for a check `c` whose verdict can change while the row does not: it reads a table, the clock or a setting. */
export const IS_UNSTEADY = String.raw`(conbin::text ~ 'SQLVALUEFUNCTION' or exists (
  select from regexp_matches(conbin::text, ':(?:op)?funcid (\d+)', 'g') called join pg_proc p on p.oid = called[1]::oid
  where provolatile <> 'i' or p.oid >= 16384 and prosrc collate "C" ~* '\mselect\M.*\mfrom\M'))`;

/**
 * SQL to run before and after writing a table, in one transaction. No other connection ever sees the table's
 * triggers off, and a crash has nothing to put back.
 */
export function suspending(
  table: { suspensions: Suspension[] },
  purpose: "load" | "merge",
): { before: string; after: string } {
  const suspensions = table.suspensions.filter(({ loadOnly }) => purpose === "load" || !loadOnly);
  if (suspensions.length === 0) return { before: "", after: "" };
  // Tables can share a constraint, and two workers that both dropped it would deadlock.
  const lock = `do 'begin perform pg_advisory_xact_lock(${LOCK.suspension}); end';`;
  return {
    before: lock + suspensions.map(({ off }) => `${off};`).join(""),
    after: suspensions.map(({ on }) => `;${on}`).join(""),
  };
}

/**
 * Replica mode silences ordinary triggers, rules and cascades, but not those set to ALWAYS or REPLICA. And it does
 * nothing about NOT VALID checks, which the source's old rows may break: a table's when it is loaded, and a domain's also
 * when a row is merged, since an update on the source checks only the columns that it sets, or if it is unsteady.
 */
const SUSPENSIONS = `
  with recursive own as (
    select tgrelid as relation, false as load_only,
           format('alter table only %s disable trigger %I', tgrelid::regclass, tgname) as off,
           format('alter table only %s enable %s trigger %I', tgrelid::regclass,
                  case tgenabled when 'A' then 'always' else 'replica' end, tgname) as "on"
    from pg_trigger join pg_class c on c.oid = tgrelid
    where tgenabled in ('A', 'R') and tgname !~ '^${OUR_TRIGGERS}$' and (relkind = 'r' or tgtype & 1 = 0)
    union all
    select ev_class, false,
           format('alter table only %s disable rule %I', ev_class::regclass, rulename),
           format('alter table only %s enable %s rule %I', ev_class::regclass,
                  case ev_enabled when 'A' then 'always' else 'replica' end, rulename)
    from pg_rewrite where ev_enabled in ('A', 'R')
  ),
  checks as (
    select c.*, format('alter %s %s', kind, owner) as alter, coalesce(${IS_UNSTEADY}, false) as unsteady,
           format('add constraint %I %s; comment on constraint %1$I on %3$s %4$s is %5$L', conname, pg_get_constraintdef(c.oid),
                  nullif(kind, 'table'), owner, obj_description(c.oid, 'pg_constraint')) as add
    from pg_constraint c, lateral (
      select case conrelid when 0 then 'domain' else 'table' end as kind,
             case conrelid when 0 then contypid::regtype::text else conrelid::regclass::text end as owner
    ) names
    where contype in ('c', 'n') and not convalidated and coninhcount = 0
  ),
  -- The tables that a table's check reaches, and the types that a domain's check reaches.
  heirs (constraint_oid, relation) as (
    select oid, conrelid from checks where conrelid <> 0
    union
    select constraint_oid, inhrelid from heirs join pg_inherits on inhparent = relation
  ),
  carriers (constraint_oid, type) as (
    select oid, contypid from checks where contypid <> 0
    union
    select constraint_oid, t.oid from carriers, pg_type t
    where type in (typbasetype, typelem) or exists (select from pg_attribute where attrelid = typrelid and atttypid = type)
  ),
  reached as (
    select constraint_oid, relation from heirs
    union
    select constraint_oid, typrelid from carriers join pg_type t on t.oid = type where typrelid <> 0
  ),
  every as (
    select * from own
    union all
    select relation, conrelid <> 0 and not unsteady, format('%s drop constraint %I', alter, conname), alter || ' ' || add
    from reached join checks on checks.oid = constraint_oid
  )
  select distinct oid, off, "on", load_only as "loadOnly"
  from every, lateral (select relation union select relid from pg_partition_ancestors(relation)) above (oid)`;
