import type { Connection } from "../postgres/connection.js";
import { identifier, qualified } from "../postgres/identifiers.js";
import { alterPolitely } from "../postgres/locks.js";
import { hasCode, SQLSTATE } from "../postgres/sqlstate.js";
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
  const add = (some: Relation[]): string =>
    `alter publication ${identifier(name)} add table ${some.map((table) => `only ${qualified(table)}`).join(", ")}`;
  for (let start = 0; start < tables.length; start += 100) {
    const group = tables.slice(start, start + 100);
    if (!slotExists && (await ranAtOnce(source, add(group)))) continue;
    for (const table of group) {
      // Before the minor releases of 2025, a slot could miss later changes to a table added under an open write.
      const waitForWriters = slotExists ? `lock table only ${qualified(table)} in share row exclusive mode;` : "";
      await alterPolitely(source, table, waitForWriters + add([table]), patience);
    }
  }
}

async function ranAtOnce(source: Connection, sql: string): Promise<boolean> {
  try {
    await source.run(`set local lock_timeout = '10ms'; ${sql}`);
    return true;
  } catch (error) {
    if (hasCode(error, SQLSTATE.lockNotAvailable)) return false;
    throw error;
  }
}

export async function dropPublication(source: Connection, name: string): Promise<void> {
  await source.run(`drop publication if exists ${identifier(name)}`);
}
