import { Refusal } from "../errors.js";
import type { ColumnPair } from "../postgres/columns.js";
import type { Connection } from "../postgres/connection.js";
import { identifier, qualified } from "../postgres/identifiers.js";
import type { Table, TablePair } from "../state/tables.js";
import { type CatalogTable, readCatalogTables } from "./relations.js";

export function byName(tables: CatalogTable[]): (table: Table) => CatalogTable | undefined {
  const found = new Map(tables.map((table) => [qualified(table), table]));
  return (table) => found.get(qualified(table));
}

/** Why the target's table cannot take the source's rows. Each problem comes with the SQL that fixes it. */
export function findMisfits(table: Table, found: CatalogTable | undefined): { problem: string; fix: string }[] {
  if (!found || found.kind === "foreign") {
    return [
      {
        problem: `The target has no table ${table.label}.`,
        fix: "Create it on the target, or leave it out with tables.exclude.",
      },
    ];
  }
  const alter = `On the target: alter table ${table.label}`;
  const theirs = new Map(found.columns.map((column) => [column.name, column]));
  const misfits = table.columns.flatMap(({ name, type, generated }) => {
    const column = theirs.get(name);
    theirs.delete(name);
    if (!column) {
      return [
        {
          problem: `The target's ${table.label} has no column ${identifier(name)}.`,
          fix: `${alter} add ${identifier(name)} ${type};`,
        },
      ];
    }
    if (column.generated === generated) return [];
    return [
      {
        problem: `Column ${identifier(name)} of ${table.label} is generated on one side only.`,
        fix: "Define it on the target as the source does.",
      },
    ];
  });
  const unfilled = [...theirs.values()].filter(({ required }) => required);
  return misfits.concat(
    unfilled.map(({ name }) => ({
      problem: `The target's ${table.label} has a column ${identifier(name)} that the source lacks, and it needs a value.`,
      fix: `${alter} alter ${identifier(name)} drop not null; or give it a default.`,
    })),
  );
}

/** Sets each source table beside the target's, by its name. */
export async function pairTables(target: Connection, tables: Table[]): Promise<Map<number, TablePair>> {
  const find = byName(await readCatalogTables(target));
  const suspensions = await target.rows<TablePair["suspensions"][number] & { oid: number }>(SUSPENSIONS);
  const referenced = new Set(await target.values<number>(`select confrelid from pg_constraint where contype = 'f'`));
  const pairs = tables.map((table): [number, TablePair] => {
    const found = find(table);
    const [misfit] = findMisfits(table, found);
    if (misfit || !found) throw new Refusal(`${misfit?.problem}\n${misfit?.fix}\nThen run the same command again.`);
    const theirs = new Map(
      found.columns.map((column) => [column.name, { ...column, published: false, identifies: false }]),
    );
    const finders = table.key.length > 0 ? table.key : table.lookup;
    const own = suspensions.filter(({ oid }) => oid === found.oid);
    const pair = {
      table,
      columns: table.columns.map((from) => ({ from, to: theirs.get(from.name) }) as ColumnPair),
      partitioned: found.kind === "partitioned",
      indexed: found.indexes.some(({ columns, unique }) =>
        unique
          ? columns.every((name) => finders.includes(name))
          : finders.length > 0 && finders.every((name) => columns.slice(0, finders.length).includes(name)),
      ),
      truncatable: found.kind === "plain" && !referenced.has(found.oid),
      suspensions: own.map(({ off, on, loadOnly }) => ({ off, on, loadOnly })),
    };
    return [table.oid, pair];
  });
  return new Map(pairs);
}

/**
 * Replica mode silences ordinary triggers, rules and cascades, but not those set to ALWAYS or REPLICA. And it does
 * nothing about NOT VALID checks, which the source's old rows may break: a table's when it is loaded, and a domain's also
 * when a row is merged, since an update on the source checks only the columns that it sets.
 */
const SUSPENSIONS = `
  with recursive own as (
    select tgrelid as relation, false as load_only,
           format('alter table only %s disable trigger %I', tgrelid::regclass, tgname) as off,
           format('alter table only %s enable %s trigger %I', tgrelid::regclass,
                  case tgenabled when 'A' then 'always' else 'replica' end, tgname) as "on"
    from pg_trigger join pg_class c on c.oid = tgrelid
    where tgenabled in ('A', 'R') and tgname <> 'rcdml_guard' and (relkind = 'r' or tgtype & 1 = 0)
    union all
    select ev_class, false,
           format('alter table only %s disable rule %I', ev_class::regclass, rulename),
           format('alter table only %s enable %s rule %I', ev_class::regclass,
                  case ev_enabled when 'A' then 'always' else 'replica' end, rulename)
    from pg_rewrite where ev_enabled in ('A', 'R')
  ),
  checks as (
    select c.*, format('alter %s %s', kind, owner) as alter,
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
    select relation, conrelid <> 0, format('%s drop constraint %I', alter, conname), alter || ' ' || add
    from reached join checks on checks.oid = constraint_oid
  )
  select distinct oid, off, "on", load_only as "loadOnly"
  from every, lateral (select relation union select relid from pg_partition_ancestors(relation)) above (oid)`;
