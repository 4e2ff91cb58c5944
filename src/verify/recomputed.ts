import { takingStyles } from "../apply/user-session.js";
import type { Connection } from "../postgres/connect/connection.js";
import { ServerError, type Side } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { arrayLiteral, identifier, literal, qualified } from "../postgres/sql/identifiers.js";
import { inSnapshot, type Snapshot } from "../postgres/wal/snapshot.js";
import { hasDump, type Selection } from "../state/record.js";
import { storedColumns, type TablePair } from "../state/tables.js";
import { type ComparedPart, tableOn } from "./compare.js";
import { type Method, rowSql } from "./row-sql.js";
import { inSpan, readingSpan } from "./spans.js";

const FETCHED = 10_000;

interface Row {
  /** Hashes: of the columns that are not generated, and of each one that is. */
  inputs: string;
  outputs: string[];
  /** Where it lies. */
  partition: number;
  ctid: string;
}

export function withoutGenerated(pair: TablePair): TablePair {
  const columns = storedColumns(pair);
  const lookup = pair.table.lookup.filter((name) => columns.some(({ from }) => from.name === name));
  return { ...pair, columns, table: { ...pair.table, lookup, columns: columns.map(({ from }) => from) } };
}

/** One side's rows of a range, in the order of their inputs. It needs the transaction of its snapshot. */
class Reader {
  /** By column. */
  expressions: string[] = [];
  private owner = "";

  constructor(
    private readonly connection: Connection,
    private readonly side: Side,
    private readonly part: ComparedPart,
    private readonly method: Method,
  ) {}

  async open(names: string[]): Promise<void> {
    const { connection, side, method } = this;
    const { pair, range } = this.part;
    const hashOf = (columns: TablePair["columns"]): string =>
      method.hash(rowSql({ ...pair, columns }, side, method).row);
    const outputs = names.map((name) => hashOf(pair.columns.filter(({ from }) => from.name === name)));
    ({ expressions: this.expressions, owner: this.owner } = await connection.row<{
      expressions: string[];
      owner: string;
    }>(
      `select relowner::regrole::text as owner, array(
         select format('(%s)::%s', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod))
         from pg_attrdef join pg_attribute on (attrelid, attnum) = (adrelid, adnum)
         where adrelid = c.oid and attname = any ($2) order by array_position($2, attname)) as expressions
       from pg_class c where oid = $1::regclass`,
      [qualified(tableOn(side, pair)), names],
    ));
    await connection.run(`${readingSpan(range.span)}
      declare rcdml_rows no scroll cursor for
      select inputs::text, outputs, partition, ctid::text from (
        select ${hashOf(storedColumns(pair))} as inputs, array[${outputs.join(", ")}]::text[] as outputs, t.tableoid as partition, t.ctid
        from ${rowSql(pair, side, method).table} where ${inSpan(pair, range.span)}) hashed
      order by hashed.inputs`);
  }

  next(): Promise<Row[]> {
    return this.connection.rows<Row>(`fetch ${FETCHED} from rcdml_rows`);
  }

  /** Whether this server would give these rows the values that they have. The user's functions run as the table's owner. */
  computes(name: string, expression: string, rows: Row[], { session }: Selection): Promise<boolean> {
    const { table } = rowSql(this.part.pair, this.side, this.method);
    const ctids = `${arrayLiteral(rows.map(({ ctid }) => ctid))}::tid[]`;
    const partitions = `${arrayLiteral(rows.map(({ partition }) => partition))}::oid[]`;
    const settings =
      session && `${takingStyles(session)} select set_config('search_path', ${literal(session.searchPath)}, true);`;
    return this.connection.value<boolean>(`
      savepoint computing; set local transaction_read_only = on; set local role ${this.owner}; ${settings ?? ""}
      select not exists (
        select from ${table}
        where t.ctid = any (${ctids}) and (t.tableoid, t.ctid) in (select * from unnest(${partitions}, ${ctids}))
          and t.${identifier(name)}::text collate "C" is distinct from ${expression}::text collate "C");
      rollback to computing; release computing`);
  }
}

/**
 * The one difference that is none: a generated value that each server computes in its own way from the same row. Returns how
 * many rows have one, by column. Undefined if the range differs in any other way, as by a value that a server would not compute now.
 */
export async function countRecomputed(
  sides: Sides,
  part: ComparedPart,
  { snapshots, method }: { snapshots: Record<Side, Snapshot>; method: Method },
  selection: Selection,
): Promise<Map<string, number> | undefined> {
  const { pair } = part;
  const names = pair.columns.flatMap(({ from }) => (from.generated ? from.name : []));
  if (names.length === 0 || part.source.rows !== part.target.rows) return undefined;
  const [ours, theirs] = [
    new Reader(sides.source, "source", part, method),
    new Reader(sides.target, "target", part, method),
  ];

  const count = async (): Promise<Map<string, number> | undefined> => {
    await Promise.all([ours.open(names), theirs.open(names)]);
    const counts = new Map<string, number>();
    for (;;) {
      const [before, after] = await Promise.all([ours.next(), theirs.next()]);
      if (before.length === 0) return counts.size > 0 ? counts : undefined;
      if (before.some(({ inputs }, at) => inputs !== after[at]?.inputs)) return undefined;
      for (const [column, name] of names.entries()) {
        const differs = (_: Row, at: number): boolean => before[at]?.outputs[column] !== after[at]?.outputs[column];
        const [old, fresh] = [before.filter(differs), after.filter(differs)];
        if (old.length === 0) continue;
        const [was = "", is = ""] = [ours.expressions[column], theirs.expressions[column]];
        // A clone's expression is known to be the source's, though another version may print it in another way.
        if (was !== is && !hasDump(selection)) return undefined;
        const [stands, follows] = await Promise.all([
          ours.computes(name, was, old, selection),
          theirs.computes(name, is, fresh, selection),
        ]);
        if (!stands || !follows) return undefined;
        counts.set(name, (counts.get(name) ?? 0) + old.length);
      }
    }
  };
  const within = <Result>(side: Side, read: () => Promise<Result>): Promise<Result> =>
    inSnapshot(sides[side], snapshots[side].name, tableOn(side, pair), read);
  return within("source", () => within("target", count)).catch((error: unknown) => {
    // The expression itself has failed, or may not be run.
    if (error instanceof ServerError && /^(22|25|38|42|P0)/.test(error.sqlstate)) return undefined;
    throw error;
  });
}
