import type { Connection } from "../../../postgres/connect/connection.js";
import { descendants, type TreeNode } from "../../../postgres/sql/node-tree.js";
import { Sql, stringIn } from "../../../postgres/sql/syntax.js";
import { Unfit } from "./unfit.js";

/** Built-in functions that are not immutable only because of settings, such as the time zone, which never change for us. */
const FIXED_BY_SETTINGS =
  /^(to_(?!reg)|date|time(?!ofday)|interval|extract|make_|generate_series|overlaps|in_range|concat|format$|anytextcat|textanycat|quote_|array_to_|row_to_json|json|convert|length|ts_(headline|match)|\w+_tsquery|enum_|money|numeric|int\d|xml|xpath)/;

function timed(what: string, fix: string): Unfit {
  return new Unfit(`${what}, so its result would depend on when it runs`, fix);
}

const CONSTANT = "Write a fixed value in its place.";

function moments(sql: string): string[] {
  return Sql.of(sql)
    .tokens.filter((token) => token.kind === "string" && /^\s*(now|today|tomorrow|yesterday)\b/i.test(stringIn(token)))
    .map(({ text }) => text);
}

export function requireNoMoment(sql: string): void {
  const [moment] = moments(sql);
  if (moment) throw timed(`uses ${moment} as a time`, CONSTANT);
}

/**
 * Requires that a query gives the same for the same row, whenever it runs. `written` is its text as the plan has it, and
 * `parsed` as the server prints it.
 */
export async function requireTimeless(
  target: Connection,
  query: TreeNode,
  { written, parsed }: { written: string; parsed: string },
): Promise<void> {
  const nodes = descendants(query);
  if (nodes.some(({ type }) => type === "SQLVALUEFUNCTION"))
    throw timed("uses CURRENT_DATE, CURRENT_USER or the like", CONSTANT);
  // As a date or a time, such a word is turned into a constant when the query is parsed.
  if (moments(written).length > moments(parsed).length) requireNoMoment(written);

  const functions = await target.rows<{ name: string; fixed: boolean; builtIn: boolean }>(
    `select oid::regproc::text as name, pronamespace = 'pg_catalog'::regnamespace as "builtIn",
            provolatile = 's' and pronamespace = 'pg_catalog'::regnamespace and proname ~ $2 as fixed
     from pg_proc where oid = any ($1) and provolatile <> 'i' order by proname`,
    [
      nodes.flatMap(({ fields }) => fields.funcid ?? fields.opfuncid ?? fields.aggfnoid ?? fields.winfnoid ?? []),
      FIXED_BY_SETTINGS.source,
    ],
  );
  const loose = functions.find(({ fixed }) => !fixed);
  if (loose)
    throw timed(
      `calls ${loose.name.replace(/^pg_catalog\./, "")}(), which is not immutable`,
      loose.builtIn
        ? "Work the value out from the row, or leave the column to its default."
        : "If it depends on its arguments alone, declare it IMMUTABLE, or wrap it in a function that is.",
    );
}
