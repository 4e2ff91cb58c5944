import { literal } from "../../../postgres/sql/identifiers.js";
import { type Edit, Sql, stringIn } from "../../../postgres/sql/syntax.js";

/** What is left of a definition without its names. A dump quotes them all. */
export function skeleton(text: string): string {
  const sql = Sql.of(text);
  const isName = (at: number): boolean => sql.tokens[at]?.kind === "quoted";
  return sql.edited(
    sql.tokens.flatMap((token, at): Edit[] =>
      isName(at) ? [[sql.slice(at, sql.isAt(at + 1, ".") && isName(at + 2) ? at + 3 : at + 1), "_"]] : [],
    ),
  );
}

export interface Renaming {
  /** Takes a name with its schema. */
  object: (schema: string, name: string) => string;
  /** By the quoted old name. */
  columns?: Map<string, string>;
}

/** Also in a constant such as a `regclass`, which stands for the object and not for its name. */
export function renamed(text: string, { object, columns }: Renaming): string {
  if (!text.includes('"')) return text;
  const sql = Sql.of(text);
  return sql.edited(
    sql.tokens.flatMap((token, at): Edit[] => {
      const other = sql.tokens[at + 2];
      if (token.kind === "string" && sql.isAt(at + 1, "::") && other?.text.startsWith('"reg'))
        return sql.isAt(at + 3, ".") ? [] : [[token, literal(renamed(stringIn(token), { object }))]];
      if (token.kind !== "quoted") return [];
      if (sql.isAt(at + 1, ".") && other?.kind === "quoted")
        return [[sql.slice(at, at + 3), object(token.text, other.text)]];
      const column = !sql.isAt(at - 1, "::") && !sql.isAt(at + 1, "(") && columns?.get(token.text);
      return column ? [[token, column]] : [];
    }),
  );
}

/** Also inside a constant, such as a sequence's name. */
export function mentions(sql: string, names: string[]): boolean {
  return names.some((name) => sql.includes(name) || sql.includes(name.replaceAll("'", "''")));
}
