import { type ColumnPair, convert, loggedValue } from "../postgres/sql/columns.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { storedColumns, type TablePair } from "../state/tables.js";
import { deleteOverlap, isWorthProbing, rowsAt } from "./finding.js";
import { type NewValue, updatedColumns, updateInPlace } from "./in-place.js";
import { KeySql } from "./key-sql.js";
import { insertKeeping, ownValues, tracing } from "./lineage.js";
import { type Pending, placesOf, stagedChanges } from "./survey.js";
import { NOTHING_UPDATED, type Returning, unpacked } from "./writing.js";

/**
 * Reduces a keyed table's changes to their net effect, and applies it as a DELETE, an UPDATE and an INSERT.
 *
 * A change has up to two steps: at `2 × seq` a row leaves its old key, and at `2 × seq + 1` a row arrives at its new
 * one. If a key's first step is even, the target must hold that row now. If its last is odd, it must hold that version after.
 * With `inPlace`, a row `stays` if all its changes are updates that keep its key.
 */
export function mergeKeyed(pair: TablePair, pending: Pending, returning: Returning, inPlace: boolean): string {
  const key = new KeySql(pair);
  const changes = stagedChanges(pending);
  const placeOf = placesOf(pair.table);
  const left = storedColumns(pair).filter(({ from }) => pending.unchanged.includes(placeOf(from.name)));
  const probe = isWorthProbing(pair, pending);
  const keeps = [...left.map(({ to }) => `t.${identifier(to.name)} as v${placeOf(to.name)}`), ...ownValues(pair)];
  const moves = `op = 'U' and old is not null and (${key.of("old")}) is distinct from (${key.of("new")})`;

  const newValue = (column: ColumnPair): NewValue => {
    const place = placeOf(column.from.name);
    const value = (text: string): string => convert(loggedValue(text, column), column);
    if (!left.includes(column)) return { column, value: value(`given.new[${place}]`) };
    const donor = `array_position(given.places, ${place}::int2)`;
    return {
      column,
      value: value(`(coalesce(given.texts[${donor}], given.new[${place}]))`),
      unchanged: `(${place} = any (given.unchanged) and ${donor} is null) is true`,
    };
  };
  const inserted = storedColumns(pair)
    .map(newValue)
    .map(({ column, value, unchanged }) =>
      unchanged ? `case when ${unchanged} then kept.v${placeOf(column.to.name)} else ${value} end` : value,
    );
  const rows = left.length > 0 ? "(select * from latest left join filled on final = seq)" : "latest";
  // Each waits for the one before it to finish, so that a unique value is given up before it is taken.
  const deleted = "(select count(*) from deleted)";
  const update = { probe, recomputes: pending.doubted, after: `${deleted} >= 0` };
  const toInsert = `
    ${rows} given ${keeps.length > 0 ? "left join kept on kept.final = given.seq" : ""}
    where not given.stays and ${deleted} + (select count(*) from updated) = (select deleted from expected)`;

  return `
    with recursive
    steps (${key.names()}, first, last, stays) as (
      select ${key.before}, 2 * seq + (op = 'I')::int, 2 * seq + (op <> 'D' and not (${moves}))::int, ${inPlace} and op = 'U' and not (${moves})
      from ${changes}
      ${pending.movesKeys ? `union all select ${key.of("new")}, 2 * seq + 1, 2 * seq + 1, false from ${changes} and ${moves}` : ""}
    ),
    net (${key.names()}, first, last, stays) as materialized (
      select ${key.collated("default")}, min(first), max(last), bool_and(stays)
      from (select ${key.collated("C")}, first, last, stays from steps) step (${key.names()}) group by ${key.names()}
    ),
    overlap as not materialized (select ${key.names()} from net where first % 2 = 0 and not stays),
    expected as (select count(*) filter (where first % 2 = 0) as deleted, count(*) filter (where last % 2 = 1) as inserted from net),
    latest as (
      select ${key.names()}, stays, seq, op, ${unpacked("new")} as new, unchanged
      from (select * from ${changes}) change join net on last = 2 * seq + 1
      ${key.inIndexOrder}
      offset 0
    ),
    ${keeps.length > 0 ? keeping(pair, pending, keeps) : ""}
    ${deleteOverlap(pair, { probe, returning: returning.deleted })},
    ${
      inPlace
        ? `given as (select * from ${rows} latest where stays), ${updateInPlace(pair, { ...update, values: updatedColumns(pair).map(newValue) })}`
        : NOTHING_UPDATED
    },
    ${insertKeeping(pair, inserted, toInsert, returning.inserted)}`;
}

/**
 * An update leaves out a large value that it does not touch, and knows nothing of the target's own columns. `filled` has the
 * values that an earlier change of the row carried. For a row that is replaced, `kept` has the rest, from the target's.
 */
function keeping(pair: TablePair, pending: Pending, values: string[]): string {
  const key = new KeySql(pair);
  const changes = stagedChanges(pending);
  return `
    numbered (n, seq, op, unchanged, ${key.names()}, ${key.names("new_k")}) as materialized (
      select (row_number() over (order by seq))::int, seq, op, unchanged, ${key.before}, ${key.of("new")} from ${changes}
    ),
    traced as materialized (
      select seq, stays, unchanged as wanted from latest where unchanged is not null or ${pair.own.length > 0} and op = 'U' and not stays
    ),
    ${tracing(key.names(), key.names("new_k"))},
    filled as (
      select final, array_agg(place) as places, array_agg(new[place]) as texts
      from (
        select final, place, max(seq) as seq
        from (
          select final, unnest(wanted) as place, numbered.seq, unchanged from lineage join numbered using (n) join traced on traced.seq = final
        ) member
        where unchanged is null or place <> all (unchanged)
        group by final, place
      ) donor
      join (select * from ${changes}) change using (seq)
      group by final
    ),
    leaving as materialized (select origins.* from origins join traced on seq = final where not stays),
    kept as materialized (
      select leaving.final, ${values.join(", ")} from ${rowsAt(pair, "leaving", { probe: isWorthProbing(pair, pending) })}
    ),`;
}
