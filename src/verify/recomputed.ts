import { isDeepStrictEqual } from "node:util";
import { takingStyles } from "../apply/user-session.js";
import { groupedBy } from "../catalog/objects.js";
import { FORMS } from "../catalog/same-form.js";
import type { Connection } from "../postgres/connect/connection.js";
import { ServerError, type Side } from "../postgres/connect/sqlstate.js";
import type { Sides } from "../postgres/connect/workers.js";
import { arrayLiteral, identifier, literal, qualified } from "../postgres/sql/identifiers.js";
import { inSnapshot, type Snapshot } from "../postgres/wal/snapshot.js";
import type { Range } from "../state/ranges.js";
import type { Selection } from "../state/record.js";
import { storedColumns, type TablePair } from "../state/tables.js";
import { type ComparedPart, tableOn } from "./compare.js";
import type { Recomputed } from "./result.js";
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

export function sumRecomputed({ table }: TablePair, ranges: Range[]): Recomputed[] {
  const counts = ranges.flatMap(({ verdict, span }) =>
    verdict === "equal" ? Object.entries(span.recomputed ?? {}) : [],
  );
  return [...groupedBy(counts, ([column]) => column)].map(([column, same]) => ({
    table: table.label,
    column,
    rows: same.reduce((sum, [, rows]) => sum + rows, 0),
  }));
}

/** What computes a generated column. */
interface Formula {
  expression: string;
  /** The table's. */
  owner: string;
  /** The definitions of the user's functions, operators, dictionaries and the like that it uses, or that these name. */
  forms: string[];
  callsUsers: boolean;
  /** No such function names a table or reads a setting, which the target could lack. */
  isPure: boolean;
}

const FORMULA = String.raw`
  with recursive
  own as materialized (
    select catalog, object, form, lower(names[cardinality(names)]) as name
    from (${FORMS}) forms (catalog, object, namespace, form), pg_identify_object_as_address(catalog, object, 0) address (kind, names)
    where object >= 16384 and catalog not in ('pg_class'::regclass, 'pg_cast'::regclass)
      and not exists (select from pg_depend where (classid, objid, deptype) = (catalog, object, 'e'))),
  made as (select d.tableoid, * from pg_attrdef d join pg_attribute on (attrelid, attnum) = (adrelid, adnum) where adrelid = $1::regclass and attname = $2),
  used as (
    select own.* from made, pg_depend, own
    -- Before version 15, the dependencies are the column's.
    where (classid, objid, objsubid) in ((made.tableoid, made.oid, 0), ('pg_class'::regclass::oid, adrelid, adnum::int))
      and (refclassid, refobjid) = (catalog, object)
    union
    select own.* from used, own
    where own.name = any (regexp_split_to_array(lower(used.form), '\W+')) or own.name !~ '^\w+$' and strpos(lower(used.form), own.name) > 0)
  select format('(%s)::%s', pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod)) as expression,
         (select relowner::regrole::text from pg_class where oid = adrelid) as owner,
         array(select concat(name, ' ', form) collate "C" from used order by 1) as forms,
         exists (select from used where catalog = 'pg_proc'::regclass) as "callsUsers",
         not exists (
           select from used where catalog = 'pg_proc'::regclass and (form ~* 'current_setting|\mexecute\M' or exists (
             select from regexp_matches(lower(form), '(?:from|join|only|\.)\s*"?(\w+)\M(?!"?\s*\()', 'g') word, pg_class c
             where c.oid >= 16384 and lower(relname) = word[1]))) as "isPure"
  from made`;

/** One side's rows of a range, in the order of their inputs. It needs the transaction of its snapshot. */
class Reader {
  private readonly formulas = new Map<string, Formula>();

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

  async formulaOf(name: string): Promise<Formula> {
    const table = qualified(tableOn(this.side, this.part.pair));
    const formula = this.formulas.get(name) ?? (await this.connection.row<Formula>(FORMULA, [table, name]));
    this.formulas.set(name, formula);
    return formula;
  }

  /** Whether this server would give these rows the values that they have. The user's functions run as the table's owner. */
  computes(
    name: string,
    { expression, owner, callsUsers }: Formula,
    rows: Row[],
    { session }: Selection,
  ): Promise<boolean> {
    const { table } = rowSql(this.part.pair, this.side, this.method);
    const ctids = `${arrayLiteral(rows.map(({ ctid }) => ctid))}::tid[]`;
    const partitions = `${arrayLiteral(rows.map(({ partition }) => partition))}::oid[]`;
    const settings =
      session && `${takingStyles(session)} select set_config('search_path', ${literal(session.searchPath)}, true);`;
    return this.connection.value<boolean>(`
      savepoint computing; set local transaction_read_only = on; ${callsUsers ? `set local role ${owner}; ${settings ?? ""}` : ""}
      select not exists (
        select from ${table}
        where t.ctid = any (${ctids}) and (t.tableoid, t.ctid) in (select * from unnest(${partitions}, ${ctids}))
          and t.${identifier(name)}::text collate "C" is distinct from ${expression}::text collate "C");
      rollback to computing; release computing`);
  }
}

/** Of a range in which only generated columns differ: how many rows each side computes in its own way, by column; or a column that is wrong, and no `repair` can mend. */
export type Recomputation = { counts: Record<string, number> } | { column: string; isStale: boolean };

/**
 * The one difference that is none: a generated value that each server computes in its own way, from the same row and by the same
 * definitions. Undefined if the range differs in a way that `repair` can mend.
 */
export async function compareGenerated(
  sides: Sides,
  part: ComparedPart,
  { snapshots, method }: { snapshots: Record<Side, Snapshot>; method: Method },
  selection: Selection,
): Promise<Recomputation | undefined> {
  const { pair } = part;
  const names = pair.columns.flatMap(({ from }) => (from.generated ? from.name : []));
  if (names.length === 0 || part.source.rows !== part.target.rows) return undefined;
  const [ours, theirs] = [
    new Reader(sides.source, "source", part, method),
    new Reader(sides.target, "target", part, method),
  ];

  const judge = async (column: string, old: Row[], fresh: Row[]): Promise<Recomputation | undefined | "recomputed"> => {
    const [was, is] = await Promise.all([ours.formulaOf(column), theirs.formulaOf(column)]);
    if (!(await theirs.computes(column, is, fresh, selection))) return undefined;
    if (!(await ours.computes(column, was, old, selection))) return { column, isStale: true };
    // Two versions may print one expression differently, so the source's is tried on the target.
    const isSame =
      was.isPure &&
      isDeepStrictEqual(was.forms, is.forms) &&
      (was.expression === is.expression ||
        (await theirs.computes(column, { ...is, expression: was.expression }, fresh, selection)));
    return isSame ? "recomputed" : { column, isStale: false };
  };
  const compare = async (): Promise<Recomputation | undefined> => {
    await Promise.all([ours.open(names), theirs.open(names)]);
    const counts = new Map<string, number>();
    for (;;) {
      const [before, after] = await Promise.all([ours.next(), theirs.next()]);
      if (before.length === 0) return counts.size > 0 ? { counts: Object.fromEntries(counts) } : undefined;
      if (before.some(({ inputs }, at) => inputs !== after[at]?.inputs)) return undefined;
      for (const [place, name] of names.entries()) {
        const differs = (_: Row, at: number): boolean => before[at]?.outputs[place] !== after[at]?.outputs[place];
        const old = before.filter(differs);
        if (old.length === 0) continue;
        const verdict = await judge(name, old, after.filter(differs));
        if (verdict !== "recomputed") return verdict;
        counts.set(name, (counts.get(name) ?? 0) + old.length);
      }
    }
  };
  const within = <Result>(side: Side, read: () => Promise<Result>): Promise<Result> =>
    inSnapshot(sides[side], snapshots[side].name, tableOn(side, pair), read);
  return within("source", () => within("target", compare)).catch((error: unknown) => {
    // The expression itself has failed, or may not be run.
    if (error instanceof ServerError && /^(22|25|38|42|P0)/.test(error.sqlstate)) return undefined;
    throw error;
  });
}
