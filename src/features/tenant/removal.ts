import type { Pace } from "../../copy/queue/throttle.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Layout, Node } from "./layout.js";
import { joining } from "./links.js";
import { at, owned, owns, PLACE, type Place } from "./membership.js";
import { BEGIN_WRITING, sizeOf } from "./rows.js";

const BATCH = 2000;
/** Rows that refer round in a circle, or in a longer chain than this, go in one statement. */
const MOST_SWEEPS = 20;

/**
 * Deletes the tenant's rows from these tables, which must take in all that refer to them. Children go first, so whatever a kill
 * leaves is no orphan, and can still be found. Triggers and cascades are silent: they would reach the rows of others.
 */
export function removeRows(database: Connection, layout: Layout, nodes: Node[], pace?: Pace): Promise<void> {
  return deleteInOrder(database, layout, nodes, pace).catch((error: unknown) => {
    if (!hasCode(error, SQLSTATE.notInPrerequisiteState)) throw error;
    throw error.advising(
      "One of your publications has that table. Give it replica identity full, or take it out. Then run the same command again.",
    );
  });
}

async function deleteInOrder(database: Connection, layout: Layout, nodes: Node[], pace?: Pace): Promise<void> {
  const sweep = async (node: Node, group: Node[]): Promise<number> => {
    const unreferred = node.referrers
      .filter(({ child }) => group.includes(child))
      .map((link) => `and not exists (select from ${link.child.rows} c where ${joining(link, "c", "t")})`);
    let swept = 0;
    await database.run(`
      set local cursor_tuple_fraction = 1;
      declare doomed cursor with hold for select ${PLACE} from ${node.rows} t where ${owned(layout, node, "t")} ${unreferred.join(" ")}`);
    for (let places; (places = await database.rows<Place>(`fetch ${BATCH} from doomed`)).length > 0;) {
      const { rows, bytes } = await database.row<Record<"rows" | "bytes", number>>(`${BEGIN_WRITING};
        with gone as (delete from ${node.rows} t where ${at(node, places)("t")} and (${owns(layout, node, "t")}) is true returning ${sizeOf(node)} as bytes)
        select count(*) as rows, coalesce(sum(bytes), 0)::int8 as bytes from gone; commit`);
      swept += rows;
      await pace?.(bytes);
    }
    await database.run("close doomed");
    return swept;
  };

  await database.run(`${BEGIN_WRITING}; commit`);
  const held = await holdingRows(database, layout, nodes);
  for (const group of layout.groups.filter((some) => some.some((node) => held.includes(node))).reverse()) {
    // A table may have been rewritten under a sweep, so only one that finds nothing is the last.
    for (let sweeps = 0, swept = 1; swept > 0 && sweeps < MOST_SWEEPS; sweeps++) {
      swept = 0;
      for (const node of group) swept += await sweep(node, group);
    }
    const deletes = group.map(
      (node, index) => `gone_${index} as (delete from ${node.rows} t where ${owned(layout, node, "t")})`,
    );
    await database.run(`${BEGIN_WRITING}; with ${deletes.join(", ")} select; commit`);
  }
}

/** Those of the tables that have any of the tenant's rows. */
export async function holdingRows(database: Connection, layout: Layout, nodes: Node[]): Promise<Node[]> {
  // With a LIMIT, the planner would bet on an early match, and read a table that has none to its end.
  const counts = await countRows(database, layout, nodes);
  return nodes.filter((_, index) => counts[index] !== 0);
}

export function countRows(database: Connection, layout: Layout, nodes: Node[]): Promise<number[]> {
  return Promise.all(
    nodes.map((node) =>
      database.value<number>(`select count(*) from ${node.rows} t where ${owned(layout, node, "t")}`),
    ),
  );
}
