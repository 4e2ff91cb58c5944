import { HOME } from "../postgres/sql/home.js";
import { type TablePair, targetRows, UNCOUNTED } from "../state/tables.js";
import { type DerivedTable, keepChanges } from "./derived.js";
import type { Outcome, Work } from "./driver.js";
import { mergeKeyed } from "./keyed.js";
import { mergeInserts, mergeKeyless } from "./keyless.js";
import type { Pending } from "./survey.js";
import { suspending } from "./suspensions.js";
import { ONES, PLACES, WHOLE_ROWS } from "./writing.js";

interface Terms {
  derived?: DerivedTable[];
  /** The outcome is to say where the rows lie. */
  locates?: boolean;
  inPlace?: boolean;
}

/** The work that merges a table's changes from staging, where SQL reduces them to their net effect. */
export function fromStaging(copied: TablePair, pending: Pending, terms: Terms = {}): Work {
  const { derived = [], locates = false } = terms;
  const pair = pending.doubted ? withoutKey(copied) : copied;
  const { oid, key } = pair.table;
  const feeds = derived.some((each) => each.inputs.includes(oid));
  const inPlace = (terms.inPlace ?? pair.updating.allowed) && key.length > 0 && !pending.onlyInserts && !feeds;
  const returning = feeds ? WHOLE_ROWS : locates ? PLACES : ONES;

  const count = (rows: string): string =>
    `(select count(*) from ${rows}) ${inPlace ? "+ (select count(*) from updated)" : ""} as ${rows}`;
  const counts = `${oid}::oid, expected.deleted::int8 as "expectedDeleted", expected.inserted as "expectedInserted"`;
  const written = inPlace ? "(table inserted union all table updated) written" : "inserted";
  const places = returning === PLACES ? `, array(select place::text from ${written}) as places` : "";
  const gathered = keepChanges(derived, oid, pending.onlyInserts ? ["inserted"] : ["deleted", "inserted"]);
  // TRUNCATE is not possible on a table that others refer to, and would give no count to check.
  const empty = `
    with deleted as (delete from ${targetRows(pair)} t ${returning.deleted}),
         expected as (
           select case snapshot when '${UNCOUNTED}' then (select count(*) from deleted) else rows end as deleted, 0 as inserted
           from ${HOME}.tables where oid = ${oid}) ${keepChanges(derived, oid, ["deleted"])}
    select ${counts}, (select count(*) from deleted) as deleted, 0 as inserted from expected;`;
  const merge = pending.onlyInserts ? mergeInserts : key.length > 0 ? mergeKeyed : mergeKeyless;
  const { before, after } = suspending(pair, "merge");
  const sql = `
    ${before} ${pending.truncateSeq === null ? "" : empty} ${merge(pair, pending, returning, inPlace)} ${gathered}
    select ${counts}, ${count("deleted")}, ${count("inserted")} ${places} from expected ${after}`;
  return {
    statements: [{ sql }],
    outcomes: (results) =>
      results
        .flat()
        .flatMap(({ rows }) => rows as Outcome[])
        .filter((row) => "expectedDeleted" in row),
    replacing: inPlace ? (): Work => fromStaging(copied, pending, { ...terms, inPlace: false }) : undefined,
  };
}

/** While a key is gone, two rows may share its value. Where the log has whole old rows, they can be told apart without it. */
function withoutKey(pair: TablePair): TablePair {
  const { key, columns } = pair.table;
  const whole = key.length > 0 && key.length < columns.length && columns.every(({ identifies }) => identifies);
  return whole ? { ...pair, table: { ...pair.table, key: [] } } : pair;
}
