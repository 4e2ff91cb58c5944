import { identifier, type QualifiedName } from "../sql/identifiers.js";
import { charsetOf } from "./charset.js";

/**
 * Names one table to a `pg_dump` that speaks the database's encoding. An argument can only be UTF-8, so whatever is not
 * ASCII goes outside the quotes, as a regular expression's escapes.
 */
export function tablePattern(table: QualifiedName, encoding: string): string {
  return `${namePattern(table.schema, encoding)}.${namePattern(table.name, encoding)}`;
}

export function namePattern(name: string, encoding: string): string {
  if (encoding === "UTF8") return identifier(name);
  return identifier(name).replace(/[\u0080-\u{10ffff}]+/gu, (text) => {
    const escapes = charsetOf(encoding)
      .codes(text)
      .map((code) => `\\x${code}`);
    return `"(${escapes.join("")})"`;
  });
}
