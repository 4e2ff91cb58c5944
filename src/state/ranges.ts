import type { Connection } from "../postgres/connection.js";
import { arrayLiteral, literal } from "../postgres/identifiers.js";
import { type Lsn, lsnLiteral } from "../postgres/lsn.js";

/** The rows of a table whose key is at least `from` and less than `to`, given as texts. With no columns, all its rows. */
export interface Span {
  columns: string[];
  from?: string[] | undefined;
  to?: string[] | undefined;
  /** Its share of the table's size. */
  share: number;
}

/** `noted`: it differs, and the keys that do are among the suspects. */
export type Verdict = "equal" | "noted";

/** What is compared in one pair of snapshots. */
export interface Range {
  id: number;
  oid: number;
  /** Stands for all that a verdict relies on, such as the table's columns. */
  basis: string;
  span: Span;
  verdict: Verdict | null;
  /** The source's. */
  rows: number | null;
}

export type Comparer = "verify" | "repair";

const FIELDS = "id, table_oid as oid, basis, span, verdict, rows";

/**
 * Keeps the verdicts that this command may go on from: those of an unfinished comparison, unless that has lain for a day.
 * `repair` is run because something is wrong, so it trusts only its own. With `only`, the other tables' stay as they are.
 */
export async function openComparison(target: Connection, by: Comparer, only?: number[]): Promise<void> {
  const trusted = by === "repair" ? "comparison = 'repair'" : "comparison is not null";
  const chosen = only ? `table_oid = any (${arrayLiteral(only)}::oid[])` : "true";
  await target.run(`
    delete from rcdml.ranges
    where (select max(judged_at) from rcdml.ranges) < now() - interval '1 day'
       or ${chosen} and (select ${trusted} from rcdml.migration) is not true;
    update rcdml.migration set comparison = '${by}' where comparison is distinct from 'repair'`);
}

/** The next comparison starts afresh; or with `goesOn`, a `verify` compares only what has no verdict. */
export async function closeComparison(target: Connection, { goesOn }: { goesOn: boolean }): Promise<void> {
  await target.run("update rcdml.migration set comparison = $1", [goesOn ? "verify" : null]);
}

export function readRanges(target: Connection): Promise<Range[]> {
  return target.rows<Range>(`select ${FIELDS} from rcdml.ranges order by id`);
}

/** They take the place of their tables' earlier ones, and of the suspects that those had. */
export function replaceRanges(target: Connection, ranges: Pick<Range, "oid" | "basis" | "span">[]): Promise<Range[]> {
  return target.transaction(
    () =>
      target.rows<Range>(
        `with
         given as (select * from rows from (jsonb_to_recordset($1) as (oid oid, basis text, span jsonb)) with ordinality),
         earlier as (delete from rcdml.ranges where table_oid in (select oid from given)),
         cleared as (delete from rcdml.suspects where table_oid in (select oid from given))
         insert into rcdml.ranges (table_oid, basis, span) select oid, basis, span from given order by ordinality
         returning ${FIELDS}`,
        [JSON.stringify(ranges)],
      ),
    "begin; lock table rcdml.ranges in share row exclusive mode",
  );
}

/** A verdict that a crash loses is only found again. */
export async function saveVerdicts(target: Connection, ranges: Range[], position: Lsn): Promise<void> {
  if (ranges.length === 0) return;
  const verdicts = ranges.map(({ id, verdict, rows }) => `(${id}, ${literal(verdict ?? "")}, ${rows})`);
  await target.run(`
    set local synchronous_commit = off;
    update rcdml.ranges set verdict = found.verdict, rows = found.rows, position = ${lsnLiteral(position)}, judged_at = now()
    from (values ${verdicts.join(", ")}) found (id, verdict, rows) where ranges.id = found.id`);
}

/** Forgets all that was found of these tables, or of every table. A state of format 1 has nothing to forget. */
export async function forgetRanges(target: Connection, oids?: number[]): Promise<void> {
  const chosen = oids ? `table_oid = any (${arrayLiteral(oids)}::oid[])` : "true";
  await target.run(`
    do $$ begin
      if to_regclass('rcdml.ranges') is null then return; end if;
      delete from rcdml.ranges where ${chosen};
      delete from rcdml.suspects where ${chosen};
    end $$`);
}
