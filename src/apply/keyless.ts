import { columnList, convert, forTarget, loggedValue, parseExactly } from "../postgres/sql/columns.js";
import { storedColumns, type TablePair, targetRows } from "../state/tables.js";
import { deleteFound, isWorthProbing } from "./finding.js";
import { KeySql } from "./key-sql.js";
import { insertKeeping, ownValues, tracing } from "./lineage.js";
import { type Pending, placesOf, stagedChanges } from "./survey.js";
import { insertInto, type Returning, unpacked } from "./writing.js";

function stagedValues(pair: TablePair): string[] {
  const placeOf = placesOf(pair.table);
  return storedColumns(pair).map((column) =>
    convert(loggedValue(`texts[${placeOf(column.from.name)}]`, column), column),
  );
}

/** With nothing but inserts there is no overlap, and nothing to reduce. */
export function mergeInserts(pair: TablePair, pending: Pending, returning: Returning): string {
  return `
    with
    expected as (select 0 as deleted, count(*) as inserted from ${stagedChanges(pending)}),
    deleted as (select where false),
    inserted as (
      ${insertInto(pair)}
      select ${stagedValues(pair).join(", ")} from (select ${unpacked("new")} as texts from ${stagedChanges(pending)} offset 0) change
      ${returning.inserted}
    )`;
}

/**
 * A table with no key is a multiset: each distinct row gains or loses some copies. Rows are matched on their text as the
 * target prints it, since a type may have no equality, or one that calls different values equal.
 */
export function mergeKeyless(pair: TablePair, pending: Pending, returning: Returning): string {
  const changes = stagedChanges(pending);
  const placeOf = placesOf(pair.table);
  const columns = storedColumns(pair).map(({ to }) => to);
  const staged = storedColumns(pair).map((column) =>
    parseExactly(forTarget(loggedValue(`texts[${placeOf(column.from.name)}]`, column), column), column.to),
  );
  const stagedImage = `row(${staged.join(", ")})::text`;
  const storedImage = `row(${columnList(columns, "t.")})::text`;
  const finder = isWorthProbing(pair, pending) ? pair.finder?.map(({ name }) => name) : undefined;
  const lookup = finder && new KeySql(pair, finder);
  const rows = `select tableoid, ctid, ${storedImage} as image from ${targetRows(pair)} t`;
  // Each value is looked up once, so even a poor index costs no more than a scan.
  const candidates = lookup
    ? `(select distinct ${lookup.names()} from overlap) sought,
       lateral (${lookup
         .matchesWithNulls("sought")
         .map((condition) => `${rows} where ${condition}`)
         .join(" union all ")} offset 0)`
    : `(${rows})`;
  const doomed = `
    select tableoid, ctid from (
      select *, row_number() over (partition by number) as copy
      from (select ${lookup ? "distinct" : ""} t.tableoid, t.ctid, number, copies from ${candidates} t, overlap where t.image = overlap.image) equal
    ) found
    where copy <= copies`;

  const traces = pair.own.length > 0;
  const removed = traces ? "returning t.*" : returning.deleted;
  const kept = `
    kept as materialized (
      select * from origins
      join (select k0, k1, image, row_number() over (partition by image) as copy from (select k0, k1, ${stagedImage} as image from net where copies < 0) held) held using (k0, k1)
      join (select *, row_number() over (partition by image) as copy from (select ${storedImage} as image, ${ownValues(pair).join(", ")} from deleted t) gone) gone using (image, copy)
    ),`;
  // The condition also makes the DELETE finish first, so that rows can trade a unique value.
  const toInsert = `
    (select ${traces ? "seq," : ""} texts, generate_series(1, copies) from net where copies > 0 offset 0) copy ${traces ? "left join kept on final = seq" : ""}
    where (select count(*) from deleted) = (select deleted from expected)`;

  return `
    with recursive
    steps (seq, op, texts, copies) as (
      select seq, op, ${unpacked("old")}, -1 from ${changes} and op <> 'I'
      union all
      select seq, op, ${unpacked("new")}, 1 from ${changes} and op <> 'D'
    ),
    ${traces ? EACH_COPY : "net as materialized (select texts, sum(copies) as copies from steps group by texts having sum(copies) <> 0)"},
    overlap (number, copies, image ${lookup ? `, ${lookup.names()}` : ""}) as materialized (
      select row_number() over (), -sum(copies)::int8, ${stagedImage} as image ${(finder ?? []).map((name) => `, min(texts[${placeOf(name)}])`).join("")}
      from net where copies < 0 group by 3
    ),
    expected as (
      select coalesce(-sum(copies) filter (where copies < 0), 0)::int8 as deleted,
             coalesce(sum(copies) filter (where copies > 0), 0)::int8 as inserted
      from net
    ),
    ${deleteFound(pair, doomed, removed)},
    ${traces ? kept : ""}
    ${insertKeeping(pair, stagedValues(pair), toInsert, returning.inserted)}`;
}

/**
 * The net effect where the target has columns of its own, which must follow each row through its updates. Equal rows are thought of
 * as a stack. A row's values and its height there are then a key, and its first and last step tell as much as any key's.
 */
const EACH_COPY = `
  stacked as materialized (
    select *, dense_rank() over (order by texts) as k0, sum(copies) over (partition by texts order by seq, copies) + (copies < 0)::int as k1
    from steps
  ),
  net as materialized (
    select * from (select *, lag(seq) over history is null as first, lead(seq) over history is null as last
                   from stacked window history as (partition by k0, k1 order by seq, copies)) step
    where case when copies < 0 then first else last end
  ),
  numbered (n, seq, op, k0, k1, new_k0, new_k1) as materialized (
    select (row_number() over (order by seq))::int, seq, op, min(k0) filter (where copies < 0), min(k1) filter (where copies < 0),
           min(k0) filter (where copies > 0), min(k1) filter (where copies > 0)
    from stacked group by seq, op
  ),
  traced as (select seq from net where copies > 0 and op = 'U'),
  ${tracing("k0, k1", "new_k0, new_k1")}`;
