import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding } from "../../report/finding.js";
import { nameOf, say, TARGET } from "../../words.js";
import { guessKeyColumn, type Layout, type Link, type Node } from "./layout.js";
import { isGiven, joining } from "./links.js";
import { hasKey, owned, owns, referringTo, refersToOwned, unsure } from "./membership.js";

interface Breach {
  node: Node;
  /** Of the rows `t`. */
  condition: string;
  /** SQL for the key of the other tenant, as far as that can be told. */
  other: string;
  problem: string;
  /** It would be no breach if this table were shared. */
  sharing?: Node | undefined;
  /** Nor if the plan named this column. */
  naming?: string;
}

/** The references of these tables that cross the tenant's boundary, either way. */
export function findCrossings(database: Connection, layout: Layout, nodes: Node[]): Promise<Finding[]> {
  const inside = nodes.filter(({ role }) => role === "owned");
  const outward = inside.flatMap(unsure).map((link) => ({
    node: link.child,
    condition: `${owned(layout, link.child, "t")} and ${isGiven(link, "t")} and not ${refersToOwned(layout, link, "t")}`,
    other: keyAbove(link, "t", []),
    problem: `belong to this tenant, and refer by ${link.name} to rows of ${link.parent.table.label} that do not`,
    sharing: link.parent.column ? undefined : link.parent,
  }));
  const named = inside.flatMap((node) =>
    node.column && node.deciding.length > 0
      ? {
          node,
          condition: `${owned(layout, node, "t")} and not ${hasKey(layout, node.column, "t")}`,
          other: keyOf(node, "t", []),
          problem: `belong to two tenants: to this one by a foreign key, and to another by ${node.column.name}`,
        }
      : [],
  );
  const missed = inside.flatMap((node) => {
    const column = node.column ? undefined : guessKeyColumn(layout, node);
    const mayBeNull = node.deciding.every(({ required }) => !required);
    return column && mayBeNull
      ? {
          node,
          condition: `${hasKey(layout, column, "t")} and not ${owns(layout, node, "t")}`,
          other: "null::text",
          problem: `have the tenant's key in ${column.name}, and no foreign key that leads to it, so they would be left behind`,
          naming: column.name,
        }
      : [];
  });
  return report(
    database,
    [...outward, ...named, ...missed, ...inward(layout, nodes)],
    ({ node, sharing, naming }, other) =>
      [
        "Correct those rows, or put one of these in the plan:",
        other !== null &&
          `to move both tenants, after an abort if this move has begun, under tenant:\n  keys: [${[...layout.keys, other].map(inYaml).join(", ")}]`,
        naming && `to move them, under tenant:\n  columns: { ${node.table.label}: ${naming} }`,
        sharing && `if its rows are no tenant's, under tenant:\n  shared: [${sharing.table.label}]`,
        `to leave the table behind:\n  tables: { exclude: [${node.table.label}] }`,
      ]
        .filter(Boolean)
        .join("\n"),
  );
}

/** The rows, of any table, that would be orphans without the tenant's. */
export function findDependents(database: Connection, layout: Layout): Promise<Finding[]> {
  return report(database, inward(layout, layout.nodes), () => "Delete or change those rows.");
}

/** For the target's rows that a foreign key which is NOT VALID has left with no parent. */
export function refuseStrays({ name, child, parent }: Link): Finding {
  return blocker(
    "tenant-collision",
    say`On the ${TARGET}, rows of ${child.table.label} refer by ${name} to rows that ${parent.table.label} lacks there. The tenant has those keys, so they would pass for its own.`,
    say`Correct or delete those rows on the ${TARGET}.`,
  );
}

function inward(layout: Layout, nodes: Node[]): Breach[] {
  return nodes.flatMap(unsure).map((link) => {
    const { child, parent } = link;
    const isOurs = child.role === "owned" ? owns(layout, child, "t") : "false";
    return {
      node: child,
      condition: `${referringTo(link, "t", (row) => owned(layout, parent, row))} and not ${isOurs}`,
      other: keyOf(child, "t", []),
      problem: `refer by ${link.name} to this tenant's rows of ${parent.table.label}, and ${child.role === "owned" ? "belong to another tenant too, or to none" : "do not move"}`,
    };
  });
}

async function report(
  database: Connection,
  breaches: Breach[],
  fixFor: (breach: Breach, other: string | null) => string,
): Promise<Finding[]> {
  const found = await Promise.all(
    breaches.map(async (breach) => {
      const { node, condition, other, problem } = breach;
      const names = node.table.key.length > 0 ? node.table.key : node.table.columns.map(({ name }) => name);
      const { rows, sample, key } = await database.row<{ rows: number; sample: string; key: string | null }>(`
        select count(*) as rows, min(left(row(${names.map((name) => `t.${identifier(name)}`).join(", ")})::text, 100)) as sample, min(${other}) as key
        from ${node.rows} t where ${condition}`);
      const words = say`On the ${nameOf(database.side)}, some rows of ${node.table.label} ${problem}: ${counted(rows, "row")}, such as (${names.join(", ")})=${sample}.`;
      return rows === 0 ? [] : blocker("tenant-crossing", words, fixFor(breach, key));
    }),
  );
  return found.flat();
}

function keyOf(node: Node, row: string, passed: Node[]): string {
  if (node.column) return `${row}.${identifier(node.column.name)}::text`;
  const link = node.deciding.find(({ parent }) => parent !== node && !passed.includes(parent));
  return link ? keyAbove(link, row, [...passed, node]) : "null::text";
}

function keyAbove(link: Link, row: string, passed: Node[]): string {
  return `(select ${keyOf(link.parent, `${row}k`, passed)} from ${link.into} ${row}k where ${joining(link, row, `${row}k`)})`;
}

function inYaml(key: string): string {
  return /^[\w-]+$/.test(key) ? key : JSON.stringify(key);
}
