import { hasCode, type ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { withoutConstants } from "./constants.js";

/** What is given to the planner for a statement. */
export interface Wording {
  text: string;
  /** Schemas that are searched after the role's own path. */
  schemas: string[];
}

/** Where the source has relations and functions: for each name, its schemas, the most used first. */
export type Homes = Map<string, string[]>;

const UNTYPED = String.raw`\$\d+(?!\d|\s*::)`;

/**
 * The statistics keep neither a session's search path nor the types of a statement's constants. From the error that the
 * source gave, this guesses at what is missing. `at` is the error's place in the text. Undefined if there is nothing to try.
 */
export function mended({ text, schemas }: Wording, error: ServerError, at: number, homes: Homes): Wording | undefined {
  if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.undefinedFunction)) {
    const [, quoted, bare = ""] = /^(?:"((?:[^"]|"")*)"|([^\s,;().]+))/.exec(text.slice(at)) ?? [];
    const [home] = homes.get(quoted?.replaceAll('""', '"') ?? bare.toLowerCase()) ?? [];
    if (home !== undefined && !schemas.includes(home)) return { text, schemas: [...schemas, home] };
  }
  const next = retyped(text, error, at);
  return next === text ? undefined : { text: next, schemas };
}

function retyped(text: string, { sqlstate, message }: ServerError, at: number): string {
  const asNumbers = (pattern: RegExp): string => text.slice(0, at) + text.slice(at).replace(pattern, "$&::int");
  switch (sqlstate) {
    // As in count(1), or the keys of json_build_object.
    case SQLSTATE.indeterminateType:
      return text.replace(new RegExp(String.raw`\$${/\$(\d+)/.exec(message)?.[1]}(?!\d|\s*::)`, "g"), "$&::text");
    // As in sum(case when paid then 1 else 0 end).
    case SQLSTATE.undefinedFunction:
      return asNumbers(new RegExp(String.raw`\b(then|else)\s+${UNTYPED}`, "i"));
    // As in generate_series(1, 10), or 60 * 60.
    case SQLSTATE.ambiguousFunction:
      return asNumbers(new RegExp(UNTYPED));
    // Each 'day' in select date_trunc('day', at) … group by date_trunc('day', at) has become a parameter of its own.
    case SQLSTATE.groupingError:
      return withoutConstants(withRepeatsAlike(text));
    default:
      return text;
  }
}

/** Calls that differ only in their parameters get those of the first. */
function withRepeatsAlike(text: string): string {
  const first = new Map<string, string>();
  return text.replace(/\w+\s*\([^()]*\)/g, (call) => {
    const shape = call.replace(/\$\d+/g, "$");
    return first.get(shape) ?? (first.set(shape, call).get(shape) as string);
  });
}
