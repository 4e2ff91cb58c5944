import type { Database } from "./database.js";

/** From 1 to `most`. */
export type Random = (most: number) => number;
type Row = Record<string, number | null>;
/** By table. A row is never changed in place. */
export type Rows = Row[][];

interface Table {
  name: string;
  /** Each leads to the `id` of that table. */
  links: { column: string; to: number; required: boolean }[];
  /** It has the tenant's key in `owner`, with no foreign key. */
  named: boolean;
  keyless: boolean;
  partitioned: boolean;
}

export const pick = <Item>(random: Random, items: Item[]) => items[random(items.length) - 1];
const SHARED = 6;

/** A random schema, and a model of who owns its rows. It shares no code with the product. Table 0 has the tenants. */
export class World {
  readonly tables: Table[];

  constructor(private readonly random: Random) {
    const count = 3 + random(5);
    const chance = (odds: number) => random(odds) === 1;
    this.tables = Array.from({ length: count }, (_, at) => {
      const named = at > 0 && chance(6);
      const up = Array.from({ length: at === 0 ? 0 : random(2) - Number(named) }, () => ({
        to: random(at) - 1,
        required: chance(2),
      }));
      const round = chance(3) ? [{ to: at + random(count - at) - 1, required: false }] : [];
      return {
        name: `t${at}`,
        named,
        keyless: false,
        partitioned: chance(6),
        links: [...up, ...round].map((link, n) => ({ ...link, column: `f${n}` })),
      };
    });
    this.tables.forEach((table, at) => (table.keyless = at > 0 && this.isLeaf(at) && chance(3)));
  }

  get plan() {
    const columns = Object.fromEntries(this.tables.filter(({ named }) => named).map(({ name }) => [name, "owner"]));
    return { table: "t0", keys: [2], columns, shared: ["kind"] };
  }

  /** The target has only half of the shared rows. */
  schema() {
    const made = this.tables.map(({ name, links, keyless, partitioned }) => {
      const columns = links.map(({ column, required }) => `${column} int ${required ? "not null" : ""},`).join("");
      const partitions = [0, 1].map(
        (n) => `create table ${name}_${n} partition of ${name} for values with (modulus 2, remainder ${n});`,
      );
      return `
        create table ${name} (id int ${keyless ? "" : "primary key"}, ${columns} owner int, kind int references kind, value int,
                              rank int ${keyless || partitioned ? "" : "unique"}, large text) ${partitioned ? "partition by hash (id)" : ""};
        alter table ${name} alter large set storage external; ${partitioned ? partitions.join("") : ""}`;
    });
    const linked = this.tables.flatMap(({ name, links }) =>
      links.map(
        ({ column, to }) => `alter table ${name} add foreign key (${column}) references t${to} on delete cascade;
                             ${this.random(4) > 1 ? `create index on ${name} (${column});` : ""}`,
      ),
    );
    const common = `create table kind (id int primary key, parent int references kind); ${made.join("")} ${linked.join("")}`;
    const kinds = (most: number) => `insert into kind select n, nullif(n - 1, 0) from generate_series(1, ${most}) n;`;
    return { source: common + kinds(SHARED), target: common + kinds(SHARED / 2) };
  }

  /** Each row's tenant, or undefined if the rows are no valid state: a reference crosses a boundary, or leads nowhere. */
  owners(rows: Rows) {
    const byId = rows.map((some) => new Map(some.map((row) => [row.id, row])));
    const edges = rows.flatMap((some, at) =>
      some.flatMap((row) =>
        this.tables[at]!.links.filter(({ column }) => row[column] !== null).map(
          ({ column, to }) => [row, byId[to]!.get(row[column]!)] as const,
        ),
      ),
    );
    const owners = new Map<Row | undefined, number | null | undefined>(
      rows.flatMap((some, at) => some.map((row) => [row, at === 0 ? row.id : row.owner])),
    );
    for (let grown = true; grown;) {
      grown = false;
      for (const [row, parent] of edges)
        if (!owners.get(row) && owners.get(parent)) grown = owners.set(row, owners.get(parent)) !== undefined;
    }
    return edges.every(([row, parent]) => parent && owners.get(row) === owners.get(parent)) ? owners : undefined;
  }

  only(rows: Rows, whose: "tenant" | "others"): Rows {
    const owners = this.owners(rows)!;
    return rows.map((some) => some.filter((row) => (owners.get(row) === 2) === (whose === "tenant")));
  }

  /** Some valid change of these rows. `next` gives an unused number. */
  change(rows: Rows, tenants: number[], next: () => number, { truncating = false } = {}): { sql: string; rows: Rows } {
    for (const owners = this.owners(rows)!; ;) {
      const { random } = this;
      const at = random(this.tables.length) - 1;
      const { name, links, named } = this.tables[at]!;
      const [tenant, row, other] = [pick(random, tenants)!, pick(random, rows[at]!), pick(random, rows[at]!)];
      const parents = () => ({
        ...Object.fromEntries(
          links.map(({ column, to, required }) => [
            column,
            required || random(4) > 1
              ? (pick(
                  random,
                  rows[to]!.filter((each) => owners.get(each) === tenant),
                )?.id ?? (required ? -1 : null))
              : null,
          ]),
        ),
        owner: named && random(5) > 1 ? tenant : null,
      });
      const having = (table: Row[]) => rows.with(at, table);
      const setting = (one: Row, values: Row) =>
        `update ${name} set ${Object.entries(values).map(([column, value]) => `${column} = ${value}`)} where id = ${one.id};`;
      const update = (values: Row) =>
        row && {
          sql: setting(row, values),
          rows: having(rows[at]!.map((each) => (each === row ? { ...row, ...values } : each))),
        };

      const insert = () => {
        const fresh = {
          id: next(),
          ...parents(),
          kind: random(tenants.includes(1) ? SHARED : SHARED / 2),
          value: 0,
          rank: next(),
        };
        return at > 0 && { sql: inserting(name, fresh), rows: having([...rows[at]!, fresh]) };
      };
      const swap = () =>
        row &&
        other &&
        row !== other &&
        owners.get(row) === owners.get(other) && {
          sql: setting(row, { rank: null }) + setting(other, { rank: row.rank! }) + setting(row, { rank: other.rank! }),
          rows: having(
            rows[at]!.map((each) =>
              each === row ? { ...row, rank: other.rank! } : each === other ? { ...other, rank: row.rank! } : each,
            ),
          ),
        };
      const remove = () =>
        at > 0 && row && { sql: `delete from ${name} where id = ${row.id}`, rows: this.without(rows, row) };
      const truncate = () =>
        truncating && at > 0 && this.isLeaf(at) && random(40) === 1 && { sql: `truncate ${name}`, rows: having([]) };
      const reparent = () => update(parents());
      const ways = [
        insert,
        insert,
        () => update({ value: next() }),
        reparent,
        reparent,
        () => at > 0 && update({ id: next() }),
        swap,
        remove,
        truncate,
      ];
      const size = rows.flat().length;
      const changed = (size < 40 ? insert : size > 200 ? remove : pick(random, ways)!)();
      if (changed && changed.rows[0]!.length === rows[0]!.length && this.owners(changed.rows)) return changed;
    }
  }

  /** The rows as a database has them, in the form of `texts`. */
  async read(database: Database) {
    const queries = this.tables.map(
      ({ name, links }) =>
        `select concat_ws(' ', '${name}', ${columnsOf(links).map((column) => `coalesce(${column}::text, 'null')`)}, large = repeat('x', 3000)) from ${name}`,
    );
    return (await database.run(queries.join(" union all "))).flat().sort();
  }

  texts(...parts: Rows[]) {
    return parts
      .flatMap((rows) =>
        rows.flatMap((some, at) =>
          some.map((row) =>
            [`t${at}`, ...columnsOf(this.tables[at]!.links).map((column) => String(row[column])), "t"].join(" "),
          ),
        ),
      )
      .sort();
  }

  founding(tenants: number[]) {
    const rows = tenants.map((id) => ({
      id,
      ...Object.fromEntries(this.tables[0]!.links.map(({ column }) => [column, null])),
      owner: null,
      kind: 1,
      value: 0,
      rank: id,
    }));
    return {
      sql: rows.map((row) => inserting("t0", row)).join(""),
      rows: this.tables.map((_, at): Row[] => (at === 0 ? rows : [])),
    };
  }

  private isLeaf(at: number) {
    return !this.tables.some(({ links }) => links.some(({ to }) => to === at));
  }

  private without(rows: Rows, row: Row) {
    const gone = new Set([row]);
    for (const parent of gone)
      rows.forEach((some, at) => {
        for (const { column, to } of this.tables[at]!.links)
          if (rows[to]!.includes(parent))
            some.filter((each) => each[column] === parent.id).forEach((each) => gone.add(each));
      });
    return rows.map((some) => some.filter((each) => !gone.has(each)));
  }
}

function columnsOf(links: Table["links"]) {
  return ["id", ...links.map(({ column }) => column), "owner", "kind", "value", "rank"];
}

function inserting(table: string, row: Row) {
  return `insert into ${table} (${Object.keys(row)}, large) values (${Object.values(row).map(String)}, repeat('x', 3000));`;
}
