import { placesOf } from "../../apply/survey.js";
import { toTable } from "../../catalog/identity.js";
import { groupedBy } from "../../catalog/objects.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { STAGING } from "../../postgres/sql/home.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { requireNoBlockers } from "../../report/finding.js";
import { shapeOf, shapeOfTable } from "../../state/staging.js";
import { refuseStrays } from "./boundary.js";
import { columnsNamed, type Link, type Node } from "./layout.js";
import { joining } from "./links.js";
import {
  among,
  type Condition,
  crosses,
  owned,
  owns,
  PLACE,
  type Place,
  referringTo,
  tableOf,
  textsOf,
} from "./membership.js";
import { imageOf, inBatches, type Workplace } from "./rows.js";

/** With more rows than this to keep in memory, a table is copied again, if they are a good part of it. */
const MOST_ROWS = 200_000;

export class TooMany extends Error {
  constructor(readonly node: Node) {
    super(`Too many rows of ${node.table.label} differ`);
  }
}

/** One of the tenant's rows, on either side. */
export interface Row extends Place {
  version: string;
  hash: string;
  /** The texts of its table's finder, and of the columns that each of its table's referrers refers to. */
  key: string[];
  referred: (string | null)[][];
  /** On the source: a reference of its crosses the boundary. On the target: it has lost its way to the tenant. */
  isAmiss: boolean;
}

export interface Difference {
  node: Node;
  /** Rows of the target's that the source lacks, and the other way round. A row that has changed is among both. */
  surplus: Row[];
  lacking: Row[];
}

export interface Checksum {
  rows: number;
  sum: string | null;
}

export function readChecksums(place: Workplace, node: Node): Promise<[source: Checksum, target: Checksum]> {
  const sql = `select count(*) as rows, sum(${imageOf(place, node).hash})::text as sum from ${node.rows} t where ${owned(place.layout, node, "t")}`;
  return Promise.all([place.source.row<Checksum>(sql), place.target.row<Checksum>(sql)]);
}

/**
 * Finds where the tenant's rows differ on the two sides. The slot only tells where to look: each side is asked the same question, and
 * says itself whose a row is. Nothing may be written until all is found, since a row that has lost its parent is nobody's.
 */
export class Differences {
  /** The tables with a row that crosses the boundary. */
  readonly crossing = new Set<Node>();
  /** The source's counts, of the tables that were compared whole. */
  readonly counted = new Map<Node, number>();
  private readonly found = new Map<Node, Record<Side, Map<string, Row>>>();
  /** The keys of rows that are new to the source. Whatever refers to them has changes of its own. */
  private readonly fresh = new Set<string>();
  private readonly followed = new Map<Link, Set<string>>();

  constructor(
    private readonly place: Workplace,
    /** The tables that are on the target. */
    private readonly nodes: Node[],
    private readonly terms: {
      /** `repair` also takes up rows whose parent is missing on the target. */
      repairs?: boolean;
      /** How many rows of each table the target has. */
      sizes?: Map<Node, number>;
    } = {},
  ) {}

  /** Looks at the rows that these staged changes name, and at all of the tenant's in the tables that are in doubt. */
  async find(changes: string, doubted: Node[]): Promise<Difference[]> {
    const whole = new Set(doubted);
    await this.readChanges(changes, whole);
    await Promise.all([...whole].map((node) => this.lookAtAll(node)));
    for (let looks; (looks = this.followParents()).length > 0;) await Promise.all(looks);
    return [...this.found].flatMap(([node, { source, target }]) => {
      const [surplus, lacking] = [without(target, source), without(source, target)];
      return surplus.length + lacking.length > 0 ? { node, surplus, lacking } : [];
    });
  }

  private async readChanges(changes: string, whole: Set<Node>): Promise<void> {
    const leaves = this.nodes.flatMap((node) =>
      node.leaves.map((leaf) => {
        const table = toTable(leaf, this.place.layout.version);
        const places = node.finder.map(({ name }) => placesOf(table)(name));
        return {
          at: this.nodes.indexOf(node),
          oid: leaf.oid,
          shape: shapeOf(shapeOfTable(table)),
          places: `{${places.join()}}`,
        };
      }),
    );
    const list = (field: keyof (typeof leaves)[number], type: string): string =>
      `${arrayLiteral(leaves.map((leaf) => leaf[field]))}::${type}[]`;
    const picked = (values: string): string =>
      `case when cardinality(places) = 1 then ${values}[places[1]:places[1]] when ${values} is not null then array(select ${values}[place] from unnest(places) place) end`;
    // A key of NULL stands for a change that names no row.
    const sql = `
      with change as (
        select node, op, op in ('T', 'X') or shape <> expected or places = '{}' as vague, ${picked("old")} as old, ${picked("new")} as new
        from ${STAGING}.changes join (
          select node, oid, expected, places::int[]
          from unnest(${list("at", "int")}, ${list("oid", "oid")}, ${list("shape", "int")}, ${list("places", "text")}) given (node, oid, expected, places)
        ) leaf on oid = relation where ${changes})
      select node, to_json(key) as key, bool_or(op = 'I') and not bool_or(goes) as "isNew"
      from change, lateral (select null::text[], true where vague union all select old, old is distinct from new where not vague and old is not null
                            union all select new, false where not vague and new is not null) named (key, goes)
      group by node, named.key`;
    type Change = { node: number; key: (string | null)[] | null; isNew: boolean };
    await inBatches<Change>(this.place.target, sql, async (rows) => {
      const looks = [...groupedBy(rows, ({ node }) => String(node))].map(async ([at, some]) => {
        const node = this.nodes[Number(at)] as Node;
        if (some.some(({ key }) => key === null)) whole.add(node);
        const keys = some.flatMap(({ key }) => (key && isWhole(key) ? [key] : []));
        if (whole.has(node) || keys.length === 0) return;
        const news = new Set(some.flatMap(({ key, isNew }) => (isNew ? idOf(node, key) : [])));
        for (const { key } of await this.look(node, among(node.finder, keys)))
          if (news.has(idOf(node, key))) this.fresh.add(idOf(node, key));
      });
      await Promise.all(looks);
    });
  }

  private async lookAtAll(node: Node): Promise<void> {
    const [source, target] = await readChecksums(this.place, node);
    this.counted.set(node, source.rows);
    if (source.rows === target.rows && source.sum === target.sum) return;
    if (Math.max(source.rows, target.rows) > MOST_ROWS) throw new TooMany(node);
    await this.look(node, (row) => owned(this.place.layout, node, row));
  }

  /** A row that only one side has as the tenant's takes its children along, though they have not changed. */
  private followParents(): Promise<unknown>[] {
    return [...this.found].flatMap(([node, sides]) =>
      node.referrers.flatMap((link, at) => {
        if (!this.nodes.includes(link.child)) return [];
        const [source, target] = [sides.source, sides.target].map(
          (rows) => new Map([...rows.values()].map((row) => [JSON.stringify(row.referred[at]), row])),
        ) as [Map<string, Row>, Map<string, Row>];
        const names = link.pairs.map(({ parent }) => parent);
        const isByKey =
          link.validated && String(names.toSorted()) === String(node.finder.map(({ name }) => name).sort());
        const come = [...source].filter(
          ([value, { key }]) => !target.has(value) && !(isByKey && this.fresh.has(idOf(node, key))),
        );
        const gone = [...target].filter(([value, { isAmiss }]) => !source.has(value) || isAmiss);
        const done = this.followed.get(link) ?? new Set();
        const due = [...come, ...gone].filter(
          ([value, row]) => !done.has(value + row.isAmiss) && isWhole(row.referred[at] ?? []),
        );
        if (due.length === 0) return [];

        due.forEach(([value, row]) => done.add(value + row.isAmiss));
        this.followed.set(link, done);
        const referring = (rows: [string, Row][]): Condition => {
          const values = tableOf(
            columnsNamed(node, names),
            rows.map(([, row]) => row.referred[at] as string[]),
          );
          return (row) => `exists (select from ${values} given where ${joining(link, row, "given")})`;
        };
        const adopted = referring(due.filter(([value]) => target.get(value)?.isAmiss));
        const isOrphan = `not ${referringTo(link, "t", () => "true")}`;
        if (link.validated)
          return this.look(
            link.child,
            referring(due),
            this.terms.repairs ? `(${adopted("t")} or ${isOrphan})` : "false",
          );
        return Promise.all([
          this.look(link.child, referring(due)),
          this.requireNoStrays(link, `${referring(due)("t")} and ${isOrphan}`),
        ]);
      }),
    );
  }

  private async requireNoStrays(link: Link, condition: string): Promise<void> {
    if (await this.place.target.value<boolean>(`select exists (select from ${link.child.rows} t where ${condition})`))
      requireNoBlockers([refuseStrays(link)]);
  }

  /** Notes the tenant's rows, of those that meet the condition, and returns the source's. */
  private async look(node: Node, condition: Condition, isStray = "false"): Promise<Row[]> {
    const { layout } = this.place;
    const ours = owns(layout, node, "t");
    const most = Math.max(MOST_ROWS, Math.floor((this.terms.sizes?.get(node) ?? 0) / 3));
    const asJson = (names: string[]): string => `to_json(${textsOf(names, "t")})`;
    const referred = node.referrers.map(({ pairs }) => asJson(pairs.map(({ parent }) => parent)));
    const key = asJson(node.finder.map(({ name }) => name));
    const read = (side: Connection, isAmiss: string): Promise<Row[]> =>
      side.rows<Row>(`
        select ${PLACE}, t.xmin::text as version, ${imageOf(this.place, node).hash}::text as hash, ${isAmiss} as "isAmiss",
               ${key} as key, to_json(array[${referred.join(", ")}]::json[]) as referred
        from ${node.rows} t where ${condition("t")} and (${ours} or ${isAmiss}) is true limit ${most + 1}`);
    const [source, target] = await Promise.all([
      read(this.place.source, crosses(layout, node, "t")),
      read(this.place.target, isStray === "false" ? isStray : `(${isStray} and not ${ours})`),
    ]);
    const found = this.found.get(node) ?? { source: new Map<string, Row>(), target: new Map<string, Row>() };
    this.found.set(node, found);
    for (const row of source) found.source.set(row.part + row.place, row);
    for (const row of target) found.target.set(row.part + row.place, row);
    if (source.some(({ isAmiss }) => isAmiss)) this.crossing.add(node);
    if (Math.max(found.source.size, found.target.size) > most) throw new TooMany(node);
    return source;
  }
}

function idOf({ table }: Node, key: unknown): string {
  return `${table.oid} ${JSON.stringify(key)}`;
}

function isWhole(texts: (string | null)[]): texts is string[] {
  return !texts.includes(null);
}

/** A table with no key may have a row several times. */
function without(these: Map<string, Row>, those: Map<string, Row>): Row[] {
  const copies = new Map<string, number>();
  for (const { hash } of those.values()) copies.set(hash, (copies.get(hash) ?? 0) + 1);
  return [...these.values()].filter(({ hash }) => {
    const left = copies.get(hash) ?? 0;
    copies.set(hash, left - 1);
    return left <= 0;
  });
}
