import { createHash } from "node:crypto";
import { isDeepStrictEqual } from "node:util";
import { toTable } from "../../catalog/identity.js";
import { type CatalogTable, readCatalogTables } from "../../catalog/relations.js";
import { choose, matches, tablesNamed } from "../../catalog/selection.js";
import type { Scope } from "../../catalog/source.js";
import type { TenantPlan } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Column } from "../../postgres/sql/columns.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding, those } from "../../report/finding.js";
import { listedTables, type Table } from "../../state/tables.js";
import { nameOf, say } from "../../words.js";
import { type ForeignKey, type KeyFacts, readKeyFacts } from "./links.js";

/** A table, with its partitions if it has any. */
export interface Node {
  table: Table;
  /** As in a FROM clause. */
  rows: string;
  /** The tables that hold its rows. */
  leaves: CatalogTable[];
  /** An `owned` table has rows of tenants. The plan's `tables` leaves an `outside` one out. */
  role: "owned" | "shared" | "unclassed" | "outside";
  links: Link[];
  referrers: Link[];
  /** A row is the tenant's if this column has one of its keys, or if one of these links leads to a row of the tenant's. */
  column: Column | undefined;
  deciding: Link[];
  /** The tables, this one among them, whose deciding links lead round to one another. Mostly there are none. */
  cycle: Node[];
  /** Columns that every change gives, and by which its row is found again. With none, the tenant's rows are compared whole. */
  finder: Column[];
}

export interface Link extends ForeignKey {
  child: Node;
  parent: Node;
  indexed: boolean;
  /** None of its columns may be NULL. */
  required: boolean;
  /** The partitions that do not have it. */
  lackedBy: CatalogTable[];
  /** Both of its ends are the same tenant's, whatever is written. */
  isSure: boolean;
}

/** How one database's tables hang together, for a tenant. */
export interface Layout {
  keys: string[];
  /** The server's. */
  version: number;
  nodes: Node[];
  /** The plan's `table`. Without it, no table is owned. */
  root: Node | undefined;
  /** The owned tables, parents first. Those that refer round to one another are one group. */
  groups: Node[][];
  owned: Node[];
  findings: Finding[];
}

export async function readLayout(database: Connection, { name, selection }: Scope): Promise<Layout> {
  const plan = selection.tenant as TenantPlan;
  const [all, facts, version] = await Promise.all([
    readCatalogTables(database, name),
    readKeyFacts(database),
    database.value<number>("select current_setting('server_version_num')::int"),
  ]);
  const excluded = new Set(choose(all, selection.tables).excluded);
  const findings: Finding[] = [];
  const misplanned = (problem: string, fix = "Correct the plan."): void =>
    void findings.push(blocker("tenant-plan", say`On the ${nameOf(database.side)}, ${problem}.`, fix));

  const byOid = new Map<number, Node>();
  const nodes = all
    .filter(({ isPartition, kind }) => !isPartition && kind !== "foreign")
    .map((root) => {
      const family = root.kind === "plain" ? [root] : familyOf(root, all);
      const leaves = family.filter(({ kind }) => kind !== "partitioned");
      const isShared = plan.shared.some((pattern) => matches(pattern, root));
      const node: Node = {
        table: wholeTable(root, leaves, version),
        rows: `${root.kind === "plain" ? "only " : ""}${qualified(root)}`,
        role: excluded.has(root) ? "outside" : isShared ? "shared" : "unclassed",
        ...{ leaves, links: [], referrers: [], column: undefined, deciding: [], cycle: [], finder: [] },
      };
      if (node.role !== "outside" && leaves.some((leaf) => excluded.has(leaf) || leaf.kind === "foreign"))
        misplanned(
          `${root.label} has a partition that is foreign or left out`,
          "Leave out the whole table, or none of it.",
        );
      family.forEach(({ oid }) => byOid.set(oid, node));
      return node;
    });
  for (const key of facts.keys) {
    const [child, parent] = [byOid.get(key.childOid), byOid.get(key.parentOid)];
    if (child && parent) addLink(key, child, parent, facts, all);
  }

  const root = nameKeyColumns(nodes, plan, misplanned);
  if (root) decide(nodes, root, facts);
  const owned = nodes.filter(({ role }) => role === "owned");
  for (const group of inGroups(owned, ({ deciding }) => deciding))
    for (const node of group) if (node.deciding.some(({ parent }) => group.includes(parent))) node.cycle = group;
  for (const node of owned) {
    if (node.leaves.some(({ columns }) => columns.some(({ name, virtual }) => virtual && name === node.column?.name)))
      misplanned(
        `the tenant's key in ${node.table.label} is a virtual column, which no trigger can read`,
        "Make it a stored column.",
      );
    node.finder = finderOf(node, facts, version);
    node.table.stamp = digest([
      node.table.stamp,
      node.column?.name,
      node.links.map(describeLink),
      node.deciding.map(describeLink),
    ]);
  }
  const groups = inGroups(owned, ({ links }) => links.filter(({ parent }) => parent.role === "owned"));
  const unclassed = root ? nodes.filter(({ role }) => role === "unclassed") : [];
  return {
    keys: plan.keys,
    version,
    nodes,
    root,
    groups,
    owned: groups.flat(),
    findings: those(
      ...findings,
      ...owned
        .flatMap(({ links }) => links.filter(({ parent, lackedBy }) => parent.role === "owned" && lackedBy.length > 0))
        .map(refusePartial),
      ...unclassed.map((node) => refuseUnclassed(node, guessKeyColumn({ owned, root }, node))),
    ),
  };
}

/** The same on both sides, if they have the same foreign key. */
export function describeLink({ child, parent, pairs }: Link): string {
  const list = (end: "child" | "parent"): string => pairs.map((pair) => pair[end]).join(", ");
  return `${nameIn(child)} (${list("child")}) to ${nameIn(parent)} (${list("parent")})`;
}

function nameIn({ table }: Node): string {
  return `${table.schema}.${table.name}`;
}

export function columnsNamed({ table }: Node, names: string[]): Column[] {
  return names.flatMap((name) => table.columns.filter((column) => column.name === name));
}

/** These, and all that `next` leads to from them. */
export function reachedFrom(nodes: Node[], next: (node: Node) => Node[]): Set<Node> {
  const reached = new Set(nodes);
  for (const node of reached) next(node).forEach((other) => reached.add(other));
  return reached;
}

function inGroups(nodes: Node[], linksOf: (node: Node) => Link[]): Node[][] {
  const above = new Map(
    nodes.map((node) => [node, reachedFrom([node], (each) => linksOf(each).map(({ parent }) => parent))]),
  );
  const ordered = nodes.toSorted((a, b) => (above.get(a)?.size ?? 0) - (above.get(b)?.size ?? 0));
  return ordered
    .map((node) => ordered.filter((other) => above.get(node)?.has(other) && above.get(other)?.has(node)))
    .filter((group, at) => group[0] === ordered[at]);
}

function familyOf(table: CatalogTable, all: CatalogTable[]): CatalogTable[] {
  const partitions = table.kind === "partitioned" ? all.filter(({ parents }) => parents.includes(table.oid)) : [];
  return [table, ...partitions.flatMap((partition) => familyOf(partition, all))];
}

function digest(facts: unknown): string {
  return createHash("sha256").update(JSON.stringify(facts)).digest("base64").slice(0, 16);
}

/** Its stamp also changes with a new file, since a rewrite or a TRUNCATE changes rows and names none. */
function wholeTable(root: CatalogTable, leaves: CatalogTable[], version: number): Table {
  const stamp = digest(leaves.map((leaf) => [toTable(leaf, version).stamp, leaf.storage.file]));
  const logged = leaves.every((leaf) => leaf.logged);
  return { ...toTable(root, version), stamp, logged, ...(root.kind === "partitioned" && { partitioned: true }) };
}

/** Partitions that each have the same key give their table one link. */
function addLink(key: ForeignKey, child: Node, parent: Node, facts: KeyFacts, all: CatalogTable[]): void {
  const holders = all.filter(({ oid }) => oid === key.childOid).flatMap((table) => familyOf(table, all));
  const isLacking = (leaf: CatalogTable): boolean => !holders.includes(leaf);
  const twin = child.links.find(({ into, pairs }) => into === key.into && isDeepStrictEqual(pairs, key.pairs));
  if (twin) {
    twin.lackedBy = twin.lackedBy.filter(isLacking);
    twin.validated &&= key.validated;
    twin.deferrable ||= key.deferrable;
    return;
  }
  const indexed = child.leaves.every(({ oid }) => key.pairs.some((pair) => facts.leadsIndex(oid, pair.child)));
  const required = key.pairs.every((pair) => facts.isNotNull(child.table.oid, pair.child));
  const link = { ...key, child, parent, indexed, required, lackedBy: child.leaves.filter(isLacking), isSure: false };
  child.links.push(link);
  parent.referrers.push(link);
}

/** In the other partitions, the same values may mean something else. */
function refusePartial({ name, child, lackedBy }: Link): Finding {
  return blocker(
    "tenant-crossing",
    `The foreign key ${name} is on only some partitions of ${child.table.label}, and not on ${listedTables(lackedBy)}.`,
    `Give every partition that key, on both servers. Or leave the table behind, with: tables: { exclude: [${child.table.label}] }`,
  );
}

/** Takes in the plan's `table` and `columns`, and returns that table. */
function nameKeyColumns(
  nodes: Node[],
  plan: TenantPlan,
  misplanned: (problem: string, fix?: string) => void,
): Node | undefined {
  const free = nodes.filter(({ role }) => role === "unclassed");
  for (const [pattern, name] of Object.entries(plan.columns)) {
    const named = free.filter(({ table }) => matches(pattern, table));
    const having = named.filter((node) => columnsNamed(node, [name]).length > 0);
    having.forEach((node) => ([node.column] = columnsNamed(node, [name])));
    if (having.length === 0 && !nodes.some(({ table, role }) => role === "outside" && matches(pattern, table)))
      misplanned(
        `tenant.columns has ${pattern}, and no such table ${named.length > 0 ? `has a column ${name}` : "is there, or it is shared"}`,
      );
  }

  const named = tablesNamed(
    free.map(({ table }) => table),
    plan.table,
  );
  const root = named.length === 1 ? free.find(({ table }) => table === named[0]) : undefined;
  if (!root)
    return void misplanned(
      named.length > 1
        ? `tenant.table could be ${listedTables(named)}`
        : `there is no table ${plan.table} for tenant.table, or it is shared or left out`,
    );
  const key = columnsNamed(root, root.table.key.length > 0 ? root.table.key : root.table.lookup);
  root.column ??= key.length === 1 ? key[0] : undefined;
  if (root.column) return root;
  return void misplanned(
    `${root.table.label} has no primary key of one column`,
    `Name the column that has the tenant's key, under tenant in the plan: columns: { ${root.table.label}: COLUMN }`,
  );
}

/**
 * No reference may cross the boundary, so one link that is never NULL tells whose a row is. The best is one that brings the
 * tenant's key along, and needs no lookup. Where there is no such link, any of the others may tell.
 */
function decide(nodes: Node[], root: Node, facts: KeyFacts): void {
  const isNotNull = ({ table }: Node, column: string): boolean => facts.isNotNull(table.oid, column);
  const firm = new Set(nodes.filter((node) => node === root || (node.column && isNotNull(node, node.column.name))));
  const keyBroughtBy = ({ parent, pairs }: Link): string | undefined =>
    firm.has(parent) ? pairs.find((pair) => pair.parent === parent.column?.name)?.child : undefined;
  const isOpen = (node: Node): boolean => node.role === "unclassed" && !node.column && !firm.has(node);
  const byIndex = (links: Link[]): Link[] => links.toSorted((a, b) => Number(b.indexed) - Number(a.indexed));

  for (const { referrers } of firm)
    for (const link of byIndex(referrers)) {
      const name = keyBroughtBy(link);
      if (name === undefined || !isOpen(link.child) || !isNotNull(link.child, name)) continue;
      [link.child.column] = columnsNamed(link.child, [name]);
      firm.add(link.child);
    }
  for (const { referrers } of firm)
    for (const link of byIndex(referrers)) {
      if (!isOpen(link.child) || !link.required) continue;
      link.child.deciding = [link];
      firm.add(link.child);
    }

  const owned = reachedFrom(
    nodes.filter(({ column }) => column),
    ({ referrers }) => referrers.map(({ child }) => child).filter(({ role }) => role === "unclassed"),
  );
  owned.forEach((node) => (node.role = "owned"));
  for (const node of owned) {
    if (!firm.has(node)) node.deciding = node.links.filter(({ parent }) => owned.has(parent));
    for (const link of node.links)
      link.isSure = node.column
        ? firm.has(node) && link.validated && keyBroughtBy(link) === node.column.name
        : node.deciding.length === 1 && node.deciding[0] === link;
  }
}

/** A table with no key is logged whole. Rows that are alike in these columns are compared together, which costs only time. */
function finderOf(node: Node, facts: KeyFacts, version: number): Column[] {
  const { column, deciding } = node;
  const telling = [...(column ? [[column.name]] : []), ...deciding.map(({ pairs }) => pairs.map(({ child }) => child))];
  const finders = node.leaves.map((leaf) => {
    const { key, lookup, columns } = toTable(leaf, version);
    if (key.length + lookup.length > 0) return [...key, ...lookup];
    const isPlain = ({ name, builtIn, category, base }: Column): boolean =>
      builtIn && (/[NDB]/.test(category) || base === "uuid") && facts.isNotNull(leaf.oid, name);
    return columns
      .filter((each) => each.published && (isPlain(each) || (telling.length === 1 && telling[0]?.includes(each.name))))
      .map(({ name }) => name)
      .sort();
  });
  return new Set(finders.map(String)).size === 1 ? columnsNamed(node, finders[0] ?? []) : [];
}

/** A column that is named as those with the tenant's key are, or after the tenants' table. */
export function guessKeyColumn({ owned, root }: Pick<Layout, "owned" | "root">, { table }: Node): Column | undefined {
  const usual = owned.flatMap((node) => (node !== root && node.column?.name) || []);
  const names = [...usual, `${root?.table.name.replace(/s$/, "")}_id`].filter((name) => name !== "id");
  return table.columns.find(({ name, category }) => names.includes(name) && category === root?.column?.category);
}

function refuseUnclassed({ table, referrers }: Node, column: Column | undefined): Finding {
  const users = referrers.filter(({ child }) => child.role === "owned").map(({ child }) => child.table.label);
  return blocker(
    "tenant-unclassed",
    `No foreign key leads from ${table.label} to a tenant${users.length > 0 ? `, though ${listed([...new Set(users)])} refers to it` : ""}.`,
    `If a column has the tenant's key, add under tenant in the plan:\n  columns: { ${table.label}: ${column?.name ?? "COLUMN"} }\n` +
      `If its rows are no tenant's:\n  shared: [${table.label}]`,
  );
}
