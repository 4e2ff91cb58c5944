import { type ColumnPair, comparand } from "../postgres/sql/columns.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { storedColumns, type TablePair, targetRows } from "../state/tables.js";
import { rowsAt } from "./finding.js";
import { KeySql } from "./key-sql.js";

/** Each further set of inputs doubles the statements. */
const MOST_SETS = 3;

/** A column's new value, in terms of the relation `given`. Where `unchanged` holds, the target's stays. */
export interface NewValue {
  column: ColumnPair;
  value: string;
  unchanged?: string;
}

export interface Update {
  /** Those that may have changed. */
  values: NewValue[];
  probe: boolean;
  /** Even a generated column whose inputs are as they were is computed again. */
  recomputes: boolean;
  /** A condition that no row is updated before. */
  after?: string;
}

/** A key is found by its bytes, so an update that keeps it has nothing to set there. */
export function updatedColumns(pair: TablePair): ColumnPair[] {
  return storedColumns(pair).filter(({ from }) => !pair.table.key.includes(from.name));
}

/**
 * Parts of a WITH that update the rows whose keys are in `given`. The last, `updated`, has the `place` of each. PostgreSQL
 * then leaves alone the indexes, the large values and the columns that the update does not touch.
 */
export function updateInPlace(pair: TablePair, { values, probe, recomputes, after = "true" }: Update): string {
  const among = (names: string[]): NewValue[] => values.filter(({ column }) => names.includes(column.to.name));
  // No UPDATE may set an identity that is GENERATED ALWAYS. A row in which one has changed is not found, and so not counted.
  const fixed = among(pair.updating.fixed);
  // A generated column is computed whenever one of its inputs is in the SET list. So rows are sorted by which of those differ.
  const sets = recomputes ? [] : fewSets(pair.updating.inputs.map(among));
  const sort = sets.map((set, bit) => `case when ${allSame(set)} then 0 else ${1 << bit} end`).join(" + ") || "0";
  const updates = Array.from({ length: 1 << sets.length }, (_, sorted) => {
    const same = [...fixed, ...sets.filter((_, bit) => (sorted & (1 << bit)) === 0).flat()];
    const assignments = values.filter((value) => !same.includes(value)).map(assignment);
    const rows = `found where sort = ${sorted}`;
    if (assignments.length === 0) return `select place from ${rows}`;
    return `
      update ${targetRows(pair)} t set ${assignments.join(", ")} from found given
      where t.ctid = any (array(select place from ${rows})) and t.ctid = given.place and given.sort = ${sorted}
        ${pair.partitioned ? "and t.tableoid = given.part" : ""} and ${after}
      returning t.ctid as place`;
  });
  return `
    found as materialized (
      select given.*, t.tableoid as part, t.ctid as place, ${sort} as sort
      from ${rowsAt(pair, "given", { probe, columns: sets.length + fixed.length > 0 ? "tableoid, ctid, *" : "tableoid, ctid" })}
      where ${allSame(fixed)}
    ),
    ${updates.map((sql, sorted) => `updated_${sorted} as (${sql}),`).join("")}
    updated as (${updates.map((_, sorted) => `table updated_${sorted}`).join(" union all ")})`;
}

/** SQL to run before and after `updateAsFound`. They leave the planner no other way than the one that is meant. */
export const ROW_BY_ROW = {
  before:
    "set local enable_nestloop = on; set local enable_hashjoin = off; set local enable_mergejoin = off; set local enable_seqscan = off",
  after: "set local enable_nestloop = off; reset enable_hashjoin; reset enable_mergejoin; reset enable_seqscan",
};

/** The same in a quarter less time, as a bare UPDATE from the query `given`. Undefined if the table calls for more care. */
export function updateAsFound(pair: TablePair, given: string, values: NewValue[]): string | undefined {
  const heeded = [...pair.updating.fixed, ...pair.updating.inputs.flat()];
  const isPlain = values.length > 0 && !values.some(({ column }) => heeded.includes(column.to.name));
  if (!isPlain || !pair.finder || pair.partitioned) return undefined;
  return `
    update ${targetRows(pair)} t set ${values.map(assignment).join(", ")}
    from (${given}) given, lateral (select ctid from ${targetRows(pair)} t where ${new KeySql(pair).matches("given")} offset 0) found
    where t.ctid = found.ctid`;
}

function fewSets(all: NewValue[][]): NewValue[][] {
  const named = all.map((set) => [set.map(({ value }) => value).join(), set] as const);
  const sets = [...new Map(named).values()].filter((set) => set.length > 0);
  return sets.length > MOST_SETS ? [...sets.slice(0, MOST_SETS - 1), sets.slice(MOST_SETS - 1).flat()] : sets;
}

/** By their bytes: a type may have no equality, or one that calls different values equal. */
function allSame(values: NewValue[]): string {
  const terms = values.map(
    ({ column, value, unchanged = "false" }) =>
      `(${unchanged} or record_image_eq(row(${comparand("t", column.to)}), row(${value})))`,
  );
  return terms.join(" and ") || "true";
}

/** With another type in one branch, the CASE would be cast as a whole, which writes a large value anew. */
function assignment({ column: { to }, value, unchanged }: NewValue): string {
  const name = identifier(to.name);
  return `${name} = ${unchanged ? `case when ${unchanged} then t.${name} else (${value})::${to.type} end` : value}`;
}
