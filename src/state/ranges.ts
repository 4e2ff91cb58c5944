import type { Connection } from "../postgres/connect/connection.js";
import { HOME } from "../postgres/sql/home.js";
import { arrayLiteral, literal } from "../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";

/** The rows of a table whose key is at least `from` and less than `to`, given as texts. With no columns, all its rows. */
export interface Span {
  columns: string[];
  from?: string[] | undefined;
  to?: string[] | undefined;
  /** Its share of the table's size. */
  share: number;
  /** With the verdict `equal`: by column, in how many of these rows each side computes a generated value in its own way. */
  recomputed?: Record<string, number> | undefined;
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

const FIELDS = "id, table_oid as oid, basis, span, verdict, rows";

/** SQL that deletes these ranges, or all if the last verdict is a day old. An unfinished repair's are the newest there are. */
function discarding(untrusted: string): string {
  return `
    delete from ${HOME}.ranges using ${HOME}.migration
    where (select max(judged_at) from ${HOME}.ranges) < now() - interval '1 day' or ${untrusted} and table_oid <> all (repairing)`;
}

/** A `verify` goes on from the verdicts of one that is open. */
export async function beginVerify(target: Connection): Promise<void> {
  await target.run(
    `${discarding("comparison is distinct from 'open'")}; update ${HOME}.migration set comparison = 'open'`,
  );
}

/** After some tables were copied again or repaired. What a failed `verify` found equal in the others need not be read again. */
export async function reopenFailedVerify(target: Connection): Promise<void> {
  await target.run(`update ${HOME}.migration set comparison = 'open' where comparison = 'failed'`);
}

/** `repair` is run because something is wrong, so it trusts no verdict on these tables but those of an unfinished repair. */
export async function beginRepair(target: Connection, oids: number[]): Promise<void> {
  const chosen = `${arrayLiteral(oids)}::oid[]`;
  await target.run(`
    ${discarding(`table_oid = any (${chosen})`)};
    update ${HOME}.migration set repairing = array(select distinct unnest(repairing || ${chosen}))`);
}

export async function endRepair(target: Connection, oids: number[]): Promise<void> {
  await target.run(
    `update ${HOME}.migration set repairing = array(select unnest(repairing) except select unnest($1::oid[]))`,
    [oids],
  );
  await reopenFailedVerify(target);
}

/** The rows that are taken to be equal without being read, and the age of the oldest such verdict in milliseconds. */
export function sumVerdicts(target: Connection, oids?: number[]): Promise<{ rows: number; age: number }> {
  return target.row(
    `select coalesce(sum(rows), 0)::int8 as rows, coalesce(1000 * extract(epoch from now() - min(judged_at)), 0)::int8 as age
     from ${HOME}.ranges where verdict = 'equal' and coalesce(table_oid = any ($1), true)`,
    [oids],
  );
}

export function readRanges(target: Connection): Promise<Range[]> {
  return target.rows<Range>(`select ${FIELDS} from ${HOME}.ranges order by id`);
}

/** They take the place of their tables' earlier ones, and of the suspects that those had. */
export function replaceRanges(target: Connection, ranges: Pick<Range, "oid" | "basis" | "span">[]): Promise<Range[]> {
  return target.transaction(
    () =>
      target.rows<Range>(
        `with
         given as (select * from rows from (jsonb_to_recordset($1) as (oid oid, basis text, span jsonb)) with ordinality),
         earlier as (delete from ${HOME}.ranges where table_oid in (select oid from given)),
         cleared as (delete from ${HOME}.suspects where table_oid in (select oid from given))
         insert into ${HOME}.ranges (table_oid, basis, span) select oid, basis, span from given order by ordinality
         returning ${FIELDS}`,
        [JSON.stringify(ranges)],
      ),
    `begin; lock table ${HOME}.ranges in share row exclusive mode`,
  );
}

/** A verdict that a crash loses is only found again. */
export async function saveVerdicts(target: Connection, ranges: Range[], position: Lsn): Promise<void> {
  if (ranges.length === 0) return;
  const verdicts = ranges.map(
    ({ id, verdict, rows, span }) => `(${id}, ${literal(verdict ?? "")}, ${rows}, ${literal(JSON.stringify(span))})`,
  );
  await target.run(`
    set local synchronous_commit = off;
    update ${HOME}.ranges set verdict = found.verdict, rows = found.rows, span = found.span::jsonb, position = ${lsnLiteral(position)}, judged_at = now()
    from (values ${verdicts.join(", ")}) found (id, verdict, rows, span) where ranges.id = found.id`);
}

/** Forgets all that was found of these tables, or of every table. A state of format 1 has nothing to forget. */
export async function forgetRanges(target: Connection, oids?: number[]): Promise<void> {
  const chosen = oids ? `table_oid = any (${arrayLiteral(oids)}::oid[])` : "true";
  await target.run(`
    do $$ begin
      if to_regclass('${HOME}.ranges') is null then return; end if;
      delete from ${HOME}.ranges where ${chosen};
      delete from ${HOME}.suspects where ${chosen};
    end $$`);
}
