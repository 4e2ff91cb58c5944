import type { Connection } from "../postgres/connect/connection.js";
import { batchSize, inBatchesOf, lockAllowance } from "../postgres/locks/lock-table.js";
import { alterPolitely, BRIEF_WAIT, runUnlessBusy } from "../postgres/locks/locks.js";
import { identifier, qualified } from "../postgres/sql/identifiers.js";
import type { Relation } from "../state/tables.js";

export async function createPublication(source: Connection, name: string, serverVersion: number): Promise<void> {
  if (await source.value<boolean>("select exists (select from pg_publication where pubname = $1)", [name])) return;
  // On 18, a full replica identity with an unpublished generated column makes the application's updates fail.
  const options = serverVersion >= 18_00_00 ? "with (publish_generated_columns = stored)" : "";
  await source.run(`create publication ${identifier(name)} ${options}`);
}

export async function addToPublication(
  source: Connection,
  name: string,
  tables: Relation[],
  { slotExists, patience }: { slotExists: boolean; patience: number },
): Promise<void> {
  for (const group of await inGroups(source, tables)) {
    if (!slotExists && (await runUnlessBusy(source, alter(name, "add", group), BRIEF_WAIT))) continue;
    for (const table of group) {
      // Before the minor releases of 2025, a slot could miss later changes to a table added under an open write.
      const waitForWriters = slotExists ? `lock table only ${qualified(table)} in share row exclusive mode;` : "";
      await alterPolitely(source, table, waitForWriters + alter(name, "add", [table]), patience);
    }
  }
}

export async function removeFromPublication(
  source: Connection,
  name: string,
  tables: Relation[],
  patience: number,
): Promise<void> {
  for (const table of tables) await alterPolitely(source, table, alter(name, "drop", [table]), patience);
}

/**
 * Dropping a publication locks none of its tables, but takes a lock for each one's entry. So a large one is first made
 * smaller. That does lock tables, and passes over those that are busy for as long as there are others.
 */
export async function dropPublication(source: Connection, name: string, patience: number): Promise<void> {
  const members = await source.rows<Relation>(
    `select c.oid, nspname as schema, relname as name, format('%I.%I', nspname, relname) as label
     from pg_publication p join pg_publication_rel on prpubid = p.oid
     join pg_class c on c.oid = prrelid join pg_namespace n on n.oid = relnamespace
     where pubname = $1 order by c.oid`,
    [name],
  );
  let surplus = members.length - (await lockAllowance(source));
  const busy: Relation[] = [];
  for (const group of await inGroups(source, members)) {
    if (surplus <= 0) break;
    if (await runUnlessBusy(source, alter(name, "drop", group), BRIEF_WAIT)) surplus -= group.length;
    else busy.push(...group);
  }
  await removeFromPublication(source, name, busy.slice(0, Math.max(0, surplus)), patience);
  await source.run(`drop publication if exists ${identifier(name)}`);
}

async function inGroups(source: Connection, tables: Relation[]): Promise<Relation[][]> {
  return inBatchesOf(await batchSize(source, { most: 100, locks: 2 }), tables);
}

function alter(name: string, verb: "add" | "drop", tables: Relation[]): string {
  return `alter publication ${identifier(name)} ${verb} table ${tables.map((table) => `only ${qualified(table)}`).join(", ")}`;
}
