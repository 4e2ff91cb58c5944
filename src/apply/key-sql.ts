import { type Column, type ColumnPair, comparand, equals, forTarget, parse } from "../postgres/sql/columns.js";
import { identifier } from "../postgres/sql/identifiers.js";
import type { TablePair } from "../state/tables.js";
import { placesOf } from "./survey.js";

/** SQL for a table's key. Its text is the row's identity: any change to a key's bytes is logged as a change of key. */
export class KeySql {
  private readonly columns: (ColumnPair & { place: number; collation: string | null | undefined })[];

  constructor(pair: TablePair, names = pair.table.key) {
    const placeOf = placesOf(pair.table);
    this.columns = names.flatMap((name) => {
      const collation = pair.finder?.find((column) => column.name === name)?.collation;
      const columns = pair.columns.filter(({ from }) => from.name === name);
      return columns.map((column) => ({ ...column, collation, place: placeOf(name) }));
    });
  }

  /** `k0, k1`: what the key's texts are called. */
  names(prefix = "k"): string {
    return this.columns.map((_, index) => `${prefix}${index}`).join(", ");
  }

  /** Bytes sort fastest. But a text that is compared with a column must leave the collation to that column. */
  collated(collation: "C" | "default"): string {
    return this.columns.map((_, index) => `k${index} collate "${collation}"`).join(", ");
  }

  /** A change's key before it; for an insert, its new one. */
  get before(): string {
    return this.columns.map(({ place }) => `coalesce(old[${place}], new[${place}])`).join(", ");
  }

  /** Rows that go in by their key's order fill its index page by page, and not at random. */
  get inIndexOrder(): string {
    const [first] = this.columns;
    return first?.to.builtIn && /^(smallint|integer|bigint|uuid)$/.test(first.to.base)
      ? `order by ${parse("k0", first.to)}`
      : "";
  }

  columnsOf(row: string): string {
    return this.columns.map(({ from }) => `${row}.${identifier(from.name)}`).join(", ");
  }

  of(array: string): string {
    return this.columns.map(({ place }) => `${array}[${place}]`).join(", ");
  }

  /** The row `t` on one side has the key whose texts are in `keys`, or its first `count` columns. */
  matches(keys: string, side: "from" | "to" = "to", count = this.columns.length): string {
    const terms = this.columns.slice(0, count).map((pair, index) => {
      const text = side === "to" ? forTarget(`${keys}.k${index}`, pair) : `${keys}.k${index}`;
      return equal(pair[side], side === "to" ? pair.collation : null, parse(text, pair[side]));
    });
    return terms.join(" and ") || "true";
  }

  /** The target's row `t` has one of the keys in `overlap`, and one scan of the index finds them all. Only for a single scalar. */
  isAmong(): string | undefined {
    const [pair, more] = this.columns;
    if (!pair || more || !pair.to.builtIn || pair.to.category === "A") return undefined;
    const values = `array(select ${parse(forTarget("k0", pair), pair.to)} from overlap)`;
    return equal(pair.to, pair.collation, `any (${values})`);
  }

  /** Conditions on the target's row `t`, for texts that may be NULL. At most one holds, and the index serves each. */
  matchesWithNulls(keys: string): string[] {
    const cases = this.columns.map(
      ({ to }, index) =>
        `${this.matches(keys, "to", index)} and ${keys}.k${index} is null and t.${identifier(to.name)} is null`,
    );
    return [...cases, this.matches(keys)];
  }
}

/** An index with a collation of its own serves only a comparison in that collation, which may call more values equal. */
function equal(column: Column, collation: string | null | undefined, value: string): string {
  const under = (clause: string): string => `${comparand("t", column)} ${clause} ${equals(column)} ${value}`;
  return collation ? `${under(`collate ${collation}`)} and ${under("")}` : under("");
}
