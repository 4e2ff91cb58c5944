import { convert, loggedValue } from "../postgres/sql/columns.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { storedColumns, type TablePair } from "../state/tables.js";
import { deleteOverlap, rowsAt, isWorthProbing } from "./finding.js";
import { KeySql } from "./key-sql.js";
import { type Pending, placesOf, stagedChanges } from "./survey.js";
import { insertInto, type Returning, unpacked } from "./writing.js";

/**
 * Reduces a keyed table's changes to their net effect, and applies it as one DELETE and one INSERT.
 *
 * A change has up to two steps: at `2 × seq` a row leaves its old key, and at `2 × seq + 1` a row arrives at its new
 * one. If a key's first step is even, the target must hold that row now. If its last is odd, it must hold that version after.
 */
export function mergeKeyed(pair: TablePair, pending: Pending, returning: Returning): string {
  const key = new KeySql(pair);
  const changes = stagedChanges(pending);
  const placeOf = placesOf(pair.table);
  const left = storedColumns(pair).filter(({ from }) => pending.unchanged.includes(placeOf(from.name)));
  const probe = isWorthProbing(pair, pending);

  const values = storedColumns(pair).map((column) => {
    const place = placeOf(column.from.name);
    const value = (text: string): string => convert(loggedValue(text, column), column);
    if (!left.includes(column)) return value(`new[${place}]`);
    return `case when ${place} = any (filled.places) then ${value(`filled.texts[array_position(filled.places, ${place}::int2)]`)}
                 when ${place} = any (unchanged) then kept.v${place}
                 else ${value(`new[${place}]`)} end`;
  });
  const keptValues = left.map(({ to }) => `t.${identifier(to.name)} as v${placeOf(to.name)}`).join(", ");

  return `
    with recursive
    steps (${key.names()}, first, last) as (
      select ${key.before}, 2 * seq + (op = 'I')::int, 2 * seq + (old is null)::int from ${changes}
      ${pending.movesKeys ? `union all select ${key.of("new")}, 2 * seq + 1, 2 * seq + 1 from ${changes} and op = 'U' and old is not null` : ""}
    ),
    net (${key.names()}, first, last) as materialized (
      select ${key.collated("default")}, min(first), max(last) from (select ${key.collated("C")}, first, last from steps) step (${key.names()}) group by ${key.names()}
    ),
    overlap as not materialized (select ${key.names()} from net where first % 2 = 0),
    expected as (select count(*) filter (where first % 2 = 0) as deleted, count(*) filter (where last % 2 = 1) as inserted from net),
    latest as ${left.length > 0 ? "materialized" : ""} (
      select seq, ${unpacked("new")} as new, unchanged
      from (select * from ${changes}) change join net on last = 2 * seq + 1
      ${key.inIndexOrder}
      offset 0
    ),
    ${left.length > 0 ? `${fillUnchanged(key, changes)}, kept as materialized (select origins.final, ${keptValues} from ${rowsAt(pair, "origins", { probe })}),` : ""}
    ${deleteOverlap(pair, { probe, returning: returning.deleted })},
    inserted as (
      ${insertInto(pair)}
      select ${values.join(", ")}
      from latest ${left.length > 0 ? "left join filled on filled.final = seq left join kept on kept.final = seq" : ""}
      -- This also makes the DELETE finish first, so that rows can trade a unique value.
      where (select count(*) from deleted) = (select deleted from expected)
      ${returning.inserted}
    )`;
}

/**
 * An update leaves out a large value that it does not touch. This follows each such row back through its updates and
 * changes of key. `filled` has the values that one of those changes carried; `origins` has the key of the target's row,
 * which holds the rest.
 */
function fillUnchanged(key: KeySql, changes: string): string {
  return `
    numbered (n, seq, op, unchanged, ${key.names()}, ${key.names("new_k")}) as materialized (
      select (row_number() over (order by seq))::int, seq, op, unchanged, ${key.before}, ${key.of("new")} from ${changes}
    ),
    -- Element n is the change that left the row for change n, or 0. An array makes each step back cost the same.
    previous as materialized (
      select array_agg(before order by n) as links
      from (
        select n, op, arrives, case op when 'I' then 0 else lag(n, 1, 0) over (partition by ${key.names()} order by n, arrives) end as before
        from (
          select n, op, false as arrives, ${key.names()} from numbered where op <> 'I'
          union all
          select n, op, true, ${key.names("new_k")} from numbered where op <> 'D'
        ) step
      ) linked
      where op = 'I' or not arrives
    ),
    lineage (final, wanted, n) as (
      select seq, latest.unchanged, n from latest join numbered using (seq) where latest.unchanged is not null
      union all
      select final, wanted, (select links from previous)[n] from lineage where (select links from previous)[n] > 0
    ),
    filled as (
      select final, array_agg(place) as places, array_agg(new[place]) as texts
      from (
        select final, place, max(seq) as seq
        from (select final, unnest(wanted) as place, seq, unchanged from lineage join numbered using (n)) member
        where unchanged is null or place <> all (unchanged)
        group by final, place
      ) donor
      join (select * from ${changes}) change using (seq)
      group by final
    ),
    origins as materialized (
      select final, ${key.names()} from lineage join numbered using (n) where op = 'U' and (select links from previous)[n] = 0
    )`;
}
