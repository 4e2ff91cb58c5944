import type { Connection } from "../postgres/connect/connection.js";
import { alterEach } from "../postgres/locks/locks.js";
import { GUARD, HOME } from "../postgres/sql/home.js";
import { arrayLiteral, qualified, type QualifiedName } from "../postgres/sql/identifiers.js";
import type { Relation } from "../state/tables.js";

const GUARDS = `pg_trigger where tgname = '${GUARD}' and tgfoid = '${HOME}.guard()'::regprocedure`;

/** The tables on which the guard is missing, or is not sure to fire. */
export async function unguarded<Table extends Relation>(source: Connection, tables: Table[]): Promise<Table[]> {
  const guarded = new Set(await source.values<number>(`select tgrelid from ${GUARDS} and tgenabled = 'A'`));
  return tables.filter(({ oid }) => !guarded.has(oid));
}

/** It does nothing until the freeze. ALWAYS makes it fire in replica mode too. */
export async function installGuards(source: Connection, tables: Relation[], patience: number): Promise<void> {
  const [present, due] = await Promise.all([
    source.values<number>(`select tgrelid from ${GUARDS}`).then((oids) => new Set(oids)),
    unguarded(source, tables),
  ]);
  const changes = due.map((table) => ({ table, sql: guarding(table, { present: present.has(table.oid) }) }));
  await alterEach(source, changes, patience);
}

export function guarding(table: QualifiedName, { present = false } = {}): string {
  const name = qualified(table);
  const create = `
    create trigger ${GUARD} before insert or update or delete or truncate on ${name}
    for each statement execute function ${HOME}.guard();`;
  return `${present ? "" : create} alter table only ${name} enable always trigger ${GUARD}`;
}

/** Drops the triggers that call the source's function, or the target's, from all tables or from `only` some. A tenant's has a function for each table. */
export async function removeGuards(
  database: Connection,
  guard: "guard" | "target_guard",
  patience: number,
  only?: number[],
): Promise<void> {
  const functions = `pg_proc f where pronamespace = to_regnamespace('${HOME}') and proname ~ '^${guard}(_[0-9]+)?$'`;
  const tables = await database.rows<Relation & { trigger: string }>(`
    select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label, quote_ident(tgname) as trigger
    from pg_trigger join pg_class c on c.oid = tgrelid join pg_namespace n on n.oid = relnamespace
    where tgfoid in (select f.oid from ${functions}) and tgparentid = 0 ${only ? `and c.oid = any (${arrayLiteral(only)}::oid[])` : ""}`);
  // DROP TRIGGER takes a weak lock before its strong one. The ALTER changes nothing, and takes the strong one. LOCK TABLE
  // would need privileges that the owner of an append-only table may have given up.
  const changes = tables.map((table) => ({
    table,
    sql: `alter table only ${qualified(table)} set without oids; drop trigger if exists ${table.trigger} on ${qualified(table)}`,
  }));
  await alterEach(database, changes, patience);
  const unused = await database.values<string>(
    `select f.oid::regprocedure::text from ${functions} and proname <> '${guard}' and f.oid not in (select tgfoid from pg_trigger)`,
  );
  if (unused.length > 0) await database.run(`drop function ${unused.join(", ")}`);
}
