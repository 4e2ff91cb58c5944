import { type Column, comparand, equals, parse } from "../../postgres/sql/columns.js";
import { arrayLiteral, identifier } from "../../postgres/sql/identifiers.js";
import type { Layout, Link, Node } from "./layout.js";
import { isGiven, joining } from "./links.js";

/** SQL that is true for some of a table's rows, given what the query calls the row. Every statement on a live table has one. */
export type Condition = (row: string) => string;

/** Some rows of each of some tables. */
export type Selection = Map<Node, Condition>;

type Keys = Pick<Layout, "keys">;

/** The row is the tenant's. It looks upwards, by the parents' keys, so it suits a few rows. It is never NULL. */
export function owns(tenant: Keys, node: Node, row: string): string {
  const outwards = (each: Node, alias: string): string =>
    anyOf([
      // Otherwise the planner might find the parent among all the tenant's rows, and not by its key.
      ...(each.column ? [`(${hasKey(tenant, each.column, alias)}) is true`] : []),
      ...leaving(each).map((link) => refersToOwned(tenant, link, alias)),
    ]);
  if (node.cycle.length === 0) return outwards(node, row);
  const inner = innerLinks(node);
  const starts = inner
    .filter(({ child }) => child === node)
    .map(
      (link) => `${stepTo(link.parent, `${row}w`)} from ${link.into} ${row}w where ${joining(link, row, `${row}w`)}`,
    );
  const ends = node.cycle.map(
    (each) =>
      `exists (select from ${each.rows} ${row}e where ${isAtStep(each, `${row}e`)} and ${outwards(each, `${row}e`)})`,
  );
  return `(${outwards(node, row)} or exists (${walk(starts, inner, "up")} select from walk where ${anyOf(ends)}))`;
}

/** The same, but it looks downwards from the tenant's keys, as far as there are indexes for that. It suits all the rows. */
export function owned(tenant: Keys, node: Node, row: string): string {
  const family = node.cycle.length > 0 ? node.cycle : [node];
  if (!family.every(({ deciding }) => deciding.every(({ indexed }) => indexed)))
    return `(${owns(tenant, node, row)}) is true`;
  const ways = (each: Node, alias: string): string[] => [
    ...(each.column ? [hasKey(tenant, each.column, alias)] : []),
    ...leaving(each).map((link) => referringTo(link, alias, (parent) => owned(tenant, link.parent, parent))),
  ];
  const [only, more] = ways(node, row);
  if (only !== undefined && more === undefined && node.cycle.length === 0) return only;
  const starts = family.flatMap((each) =>
    ways(each, `${row}s`).map((way) => `${stepTo(each, `${row}s`)} from ${each.rows} ${row}s where ${way}`),
  );
  return isOnWalk(node, row, walk(starts, innerLinks(node), "down"));
}

export function allOf(tenant: Keys, nodes: Node[]): Selection {
  return new Map(nodes.map((node) => [node, (row) => owned(tenant, node, row)]));
}

export function hasKey({ keys }: Keys, column: Column, row: string): string {
  return `${comparand(row, column)} ${equals(column)} any (${arrayLiteral(keys)}::${column.base}[])`;
}

export function referringTo(link: Link, row: string, parent: Condition): string {
  return `exists (select from ${link.into} ${row}p where ${joining(link, row, `${row}p`)} and ${parent(`${row}p`)})`;
}

export function refersToOwned(tenant: Keys, link: Link, row: string): string {
  return referringTo(link, row, (parent) => owns(tenant, link.parent, parent));
}

/** The links by which a row could reach into another tenant than its own. */
export function unsure({ links }: Node): Link[] {
  return links.filter(({ parent, isSure }) => parent.role === "owned" && !isSure);
}

/** The row is the tenant's and refers to one that is not, or the other way round. */
export function crosses(tenant: Keys, node: Node, row: string): string {
  const ours = owns(tenant, node, row);
  return anyOf([
    ...unsure(node).map((link) => `${isGiven(link, row)} and ${refersToOwned(tenant, link, row)} <> (${ours})`),
    ...(node.column && node.deciding.length > 0 ? [`(${hasKey(tenant, node.column, row)}) is false and ${ours}`] : []),
  ]);
}

/** Rows that have one of these lists of values, given as texts. */
export function among(columns: Column[], values: string[][]): Condition {
  return (row) => {
    const [only, more] = columns;
    const matches = (column: Column, value: string): string => `${comparand(row, column)} ${equals(column)} ${value}`;
    if (only && !more && only.category !== "A")
      return matches(only, `any (${arrayLiteral(values.flat())}::${only.base}[])`);
    return `exists (select from ${tableOf(columns, values)} given where ${columns.map((column) => matches(column, `given.${identifier(column.name)}`)).join(" and ")})`;
  };
}

/** A table expression with these columns. */
export function tableOf(columns: Column[], values: string[][]): string {
  const arrays = columns.map((_, at) => `${arrayLiteral(values.map((texts) => texts[at] ?? ""))}::text[]`);
  const parsed = columns.map((column, at) => `${parse(`k${at}`, column)} as ${identifier(column.name)}`);
  return `(select ${parsed.join(", ")} from unnest(${arrays.join(", ")}) texts (${columns.map((_, at) => `k${at}`).join(", ")}))`;
}

/** An expression for those texts of a row. */
export function textsOf(names: string[], row: string): string {
  return `array[${names.map((name) => `${row}.${identifier(name)}::text`).join(", ")}]::text[]`;
}

/** Where a row lies. It means nothing outside the snapshot that it was read in. */
export interface Place {
  part: number;
  place: string;
}

export const PLACE = "t.tableoid::int8 as part, t.ctid::text as place";

export function at({ table }: Node, places: Place[]): Condition {
  const tids = `${arrayLiteral(places.map(({ place }) => place))}::tid[]`;
  const parts = `${arrayLiteral(places.map(({ part }) => part))}::oid[]`;
  return (row) =>
    `${row}.ctid = any (${tids})${table.partitioned ? ` and (${row}.tableoid, ${row}.ctid) in (select * from unnest(${parts}, ${tids}))` : ""}`;
}

export function anyOf(terms: string[]): string {
  return terms.length === 0 ? "false" : `(${terms.join(" or ")})`;
}

/** The start of a query with `walk`: the rows that the `starts` select, and all that the links lead to from them. */
export function walk(starts: string[], links: Link[], direction: "up" | "down"): string {
  const steps = links.map((link) => {
    const [from, to] =
      direction === "up"
        ? [isAtStep(link.child, "c"), stepTo(link.parent, "p")]
        : [isAtStep(link.parent, "p"), stepTo(link.child, "c")];
    return `${to} from ${link.child.rows} c join ${link.into} p on ${joining(link, "c", "p")} where ${from}`;
  });
  const onwards = links.length > 0 ? `union select step.* from walk, lateral (${steps.join(" union all ")}) step` : "";
  return `with recursive walk (node, part, place) as (${starts.join(" union all ")} ${onwards})`;
}

export function stepTo({ table }: Node, row: string): string {
  return `select ${table.oid}::int8, ${row}.tableoid, ${row}.ctid`;
}

export function isOnWalk({ table }: Node, row: string, walked: string): string {
  return `(${row}.tableoid, ${row}.ctid) in (${walked} select walk.part, walk.place from walk where walk.node = ${table.oid})`;
}

function isAtStep({ table }: Node, row: string): string {
  return `walk.node = ${table.oid} and ${row}.tableoid = walk.part and ${row}.ctid = walk.place`;
}

function innerLinks({ cycle }: Node): Link[] {
  return cycle.flatMap(({ deciding }) => deciding.filter(({ parent }) => cycle.includes(parent)));
}

function leaving({ deciding, cycle }: Node): Link[] {
  return deciding.filter(({ parent }) => !cycle.includes(parent));
}
