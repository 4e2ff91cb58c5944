import { hasCode, type ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { type Edit, nameIn, Sql, type Token } from "../../postgres/sql/syntax.js";
import { withoutConstants } from "./constants.js";

/** What is given to the planner for a statement. */
export interface Wording {
  text: string;
  /** Schemas that are searched after the role's own path. */
  schemas: string[];
}

/** Where the source has relations and functions: for each name, its schemas, the most used first. */
export type Homes = Map<string, string[]>;

/**
 * The statistics keep neither a session's search path nor the types of a statement's constants. From the error that the
 * source gave, this guesses at what is missing. `at` is the error's place in the text. Undefined if there is nothing to try.
 */
export function mended({ text, schemas }: Wording, error: ServerError, at: number, homes: Homes): Wording | undefined {
  const sql = Sql.of(text);
  if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.undefinedFunction)) {
    const token = sql.tokens.find(({ start }) => start === at);
    const [home] = (token && homes.get(nameIn(token))) ?? [];
    if (home !== undefined && !schemas.includes(home)) return { text, schemas: [...schemas, home] };
  }
  const next = retyped(sql, error, at);
  return next === text ? undefined : { text: next, schemas };
}

function retyped(sql: Sql, { sqlstate, message }: ServerError, at: number): string {
  const untyped = sql.tokens.flatMap((token, index) =>
    token.kind === "parameter" && !sql.isAt(index + 1, "::") ? { ...token, index } : [],
  );
  const cast = (tokens: Token[], type: string): string =>
    sql.edited(tokens.map((each) => [each, `${each.text}::${type}`]));
  const later = untyped.filter(({ start }) => start >= at);
  switch (sqlstate) {
    // As in count(1), or the keys of json_build_object.
    case SQLSTATE.indeterminateType:
      return cast(
        untyped.filter(({ text }) => text === /\$\d+/.exec(message)?.[0]),
        "text",
      );
    // As in sum(case when paid then 1 else 0 end).
    case SQLSTATE.undefinedFunction:
      return cast(
        later.filter(({ index }) => sql.isAt(index - 1, "THEN") || sql.isAt(index - 1, "ELSE")).slice(0, 1),
        "int",
      );
    // As in generate_series(1, 10), or 60 * 60.
    case SQLSTATE.ambiguousFunction:
      return cast(later.slice(0, 1), "int");
    // Each 'day' in select date_trunc('day', at) … group by date_trunc('day', at) has become a parameter of its own.
    case SQLSTATE.groupingError:
      return withoutConstants(withRepeatsAlike(sql));
    default:
      return sql.text;
  }
}

/** Calls that differ only in their parameters get those of the first. */
function withRepeatsAlike(sql: Sql): string {
  const first = new Map<string, string>();
  const brackets = [...sql.tokens.keys()].filter((at) => sql.isAt(at, "(") || sql.isAt(at, ")"));
  return sql.edited(
    brackets.flatMap((open, index): Edit[] => {
      const close = brackets[index + 1] ?? open;
      const isCall = ["word", "quoted"].includes(sql.tokens[open - 1]?.kind ?? "");
      if (!isCall || !sql.isAt(open, "(") || !sql.isAt(close, ")")) return [];
      const call = sql.slice(open - 1, close + 1);
      const shape = call.tokens.map(({ kind, text }) => (kind === "parameter" ? "$" : text)).join(" ");
      if (!first.has(shape)) first.set(shape, call.text);
      return [[call, first.get(shape) as string]];
    }),
  );
}
