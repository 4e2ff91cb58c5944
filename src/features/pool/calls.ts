// The ways in which `pg` lets its methods be called.
import { isDate } from "node:util/types";
import pg from "pg";

export type Callback<Result> = (error: unknown, result?: Result) => void;

/** `pg`'s own overloads, and the same with values that are read-only. */
export type Queries = pg.Pool["query"] & {
  <Row extends unknown[]>(query: pg.QueryArrayConfig, values?: readonly unknown[]): Promise<pg.QueryArrayResult<Row>>;
  <Row extends pg.QueryResultRow>(
    query: string | pg.QueryConfig,
    values?: readonly unknown[],
  ): Promise<pg.QueryResult<Row>>;
};

/** One that has a name needs its text only the first time. */
export type Statement = Partial<pg.QueryConfig>;

/** Any of these may be a getter, as in what `sql-template-tag` makes, and a spread would leave that out. */
const FIELDS = ["text", "values", "name", "rowMode", "types", "rows", "binary", "portal", "queryMode", "query_timeout"];

/** The statement is a copy, since it is sent later, and the caller may have changed its own by then. */
export function readQuery([query, ...rest]: unknown[]): {
  query: Statement | pg.Submittable;
  callback: Callback<pg.QueryResult> | undefined;
} {
  if (typeof query !== "string" && (typeof query !== "object" || query === null))
    throw new TypeError("A query must be a text, or an object that has one.");
  const given = (typeof query === "string" ? { text: query } : query) as Record<string, unknown>;
  const callback = callbackAmong([...rest, given.callback]);
  if (given instanceof pg.Query) given.values = copyOf(given.values);
  if (isSubmittable(given)) return { query: given, callback };
  const copy: Record<string, unknown> = { ...given, ...fieldsOf(given), callback: undefined };
  const values = (typeof rest[0] !== "function" && rest[0]) || copy.values;
  copy.values = Array.isArray(values) ? copyOf(values) : values;
  return { query: copy, callback };
}

export function fieldsOf(query: object): Statement {
  return Object.fromEntries(FIELDS.filter((name) => name in query).map((name) => [name, Reflect.get(query, name)]));
}

/** What `pg` sends as it would send the value now. Not every version exports its own function for that. */
function copyOf(value: unknown): unknown {
  if (typeof value !== "object" || value === null) return value;
  if (ArrayBuffer.isView(value)) return Buffer.from(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
  if (isDate(value)) return new Date(value);
  try {
    if (Array.isArray(value)) return value.map(copyOf);
    const { toPostgres } = value as { toPostgres?: unknown };
    if (typeof toPostgres !== "function") return JSON.stringify(value);
    // It wants that function.
    if (toPostgres.length > 0) return value;
    const copy = copyOf(toPostgres.call(value));
    return { toPostgres: () => copy };
  } catch {
    // pg fails the statement for it.
    return value;
  }
}

export function callbackAmong(words: unknown[]): Callback<pg.QueryResult> | undefined {
  return words.find((word) => typeof word === "function") as Callback<pg.QueryResult> | undefined;
}

export function isSubmittable(query: object): query is pg.Submittable {
  return typeof (query as Partial<pg.Submittable>).submit === "function";
}

/** The callback is called outside the promise, so that what it throws is an uncaught exception, as under `pg`. */
export function answer<Result>(
  outcome: Promise<Result>,
  callback: Callback<Result> | undefined,
  noError?: null,
): Promise<Result> | undefined {
  if (!callback) return outcome;
  outcome.then(
    (result) => process.nextTick(callback, noError, result),
    (error: unknown) => process.nextTick(callback, error),
  );
  return undefined;
}
