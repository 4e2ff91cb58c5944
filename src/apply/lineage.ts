import { identifier } from "../postgres/sql/identifiers.js";
import type { TablePair } from "../state/tables.js";
import { insertInto } from "./writing.js";

/**
 * Parts of a recursive WITH that follow rows back through their updates and changes of key. They need `numbered`, with
 * each change's `n`, `seq`, `op` and its keys before and after, and `traced`, with the `seq` of each row's last change.
 * `lineage` has all the changes of each such `final` one, and `origins` the key of the target's row that it began as.
 */
export function tracing(before: string, after: string): string {
  return `
    -- Element n is the change that left the row for change n, or 0. An array makes each step back cost the same.
    previous as materialized (
      select array_agg(before order by n) as links
      from (
        select n, op, arrives, case op when 'I' then 0 else lag(n, 1, 0) over (partition by ${before} order by n, arrives) end as before
        from (
          select n, op, false as arrives, ${before} from numbered where op <> 'I'
          union all
          select n, op, true, ${after} from numbered where op <> 'D'
        ) step
      ) linked
      where op = 'I' or not arrives
    ),
    lineage (final, n) as (
      select seq, n from traced join numbered using (seq)
      union all
      select final, (select links from previous)[n] from lineage where (select links from previous)[n] > 0
    ),
    origins as materialized (
      select final, ${before} from lineage join numbered using (n) where op = 'U' and (select links from previous)[n] = 0
    )`;
}

/** The row `t`'s values in the columns that only the target has, as `kept` is to have them. */
export function ownValues({ own }: TablePair): string[] {
  return own.map((name, at) => `t.${identifier(name)} as own${at}`);
}

/**
 * Parts of a WITH, the last of them `inserted`. `rows` is the rest of a FROM clause, up to and with a WHERE. Where the target has
 * columns of its own, it must join `kept`: a row that replaces another takes them from there, and a new one gets their defaults.
 */
export function insertKeeping(pair: TablePair, values: string[], rows: string, returning: string): string {
  const insert = `${insertInto(pair)} select ${values.join(", ")} from ${rows}`;
  if (pair.own.length === 0) return `inserted as (${insert} ${returning})`;
  const all = [...values, ...pair.own.map((_, at) => `kept.own${at}`)];
  return `
    replaced as (${insertInto(pair, pair.own)} select ${all.join(", ")} from ${rows} and kept.final is not null ${returning}),
    added as (${insert} and kept.final is null ${returning}),
    inserted as (table replaced union all table added)`;
}
