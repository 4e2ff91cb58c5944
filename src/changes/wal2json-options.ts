import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { QualifiedName } from "../postgres/sql/identifiers.js";

/** Before 2.6, wal2json writes NaN and ±Infinity as `null`, and gives them only in a debug message. */
export const HEAR_DEBUG = "set client_min_messages = debug1";
export const NUMBERS_AS_TEXT = "numeric-data-types-as-string";

/** What `Wal2jsonParser` needs. `modern` is 2.6 or later. */
export function wal2jsonOptions(modern: boolean): Record<string, string> {
  return {
    "format-version": "2",
    "include-lsn": "1",
    // Some names of types come out as invalid JSON.
    "include-types": "0",
    "include-type-oids": "1",
    // This keeps out the application's own logical messages, which may be of any size.
    "add-msg-prefixes": "rcdml",
    [modern ? NUMBERS_AS_TEXT : "include-not-null"]: "1",
  };
}

/** wal2json has no way to tell its version but to reject an option. */
export function isBefore26(error: unknown): boolean {
  return hasCode(error, SQLSTATE.invalidParameterValue) && error.message.includes(NUMBERS_AS_TEXT);
}

/** For `add-tables` and `filter-tables`. */
export function tableList(tables: QualifiedName[]): string {
  const escaped = (name: string): string => name.replace(/[\\.,*\s]/g, "\\$&");
  return tables.map(({ schema, name }) => `${escaped(schema)}.${escaped(name)}`).join(",");
}
