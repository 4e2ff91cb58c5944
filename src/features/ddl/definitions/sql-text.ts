import { QUOTED } from "../../../postgres/sql/identifiers.js";

const TOKENS = new RegExp(`'(?:[^']|'')*'|${QUOTED}|[()[\\]]`, "g");

/** The same text and length, with all that is inside quotes or brackets blanked out. So a keyword in it is a keyword. */
export function outline(sql: string): string {
  let [text, at, depth] = ["", 0, 0];
  for (const { 0: token, index } of sql.matchAll(TOKENS)) {
    text += depth > 0 ? "_".repeat(index - at) : sql.slice(at, index);
    at = index + token.length;
    if (token === ")" || token === "]") depth--;
    if (depth > 0) text += "_".repeat(token.length);
    else text += token.length > 1 ? `${token[0]}${"_".repeat(token.length - 2)}${token[0]}` : token;
    if (token === "(" || token === "[") depth++;
  }
  return text + sql.slice(at);
}

/** Matches the outline, and gives the groups from the text itself. One that took no part is empty. */
export function dissect(sql: string, pattern: RegExp): string[] | undefined {
  const groups = new RegExp(pattern.source, "ds").exec(outline(sql))?.indices?.slice(1);
  return groups?.map((span: [number, number] | undefined) => (span ? sql.slice(...span) : ""));
}

/** Cuts at each separator that is outside quotes and brackets. */
export function split(sql: string, separator: string): string[] {
  let at = 0;
  return outline(sql)
    .split(separator)
    .map(({ length }) => sql.slice(at, (at += length + separator.length) - separator.length).trim())
    .filter(Boolean);
}

const NAMES = new RegExp(`'(?:[^']|'')*'|(::)?(${QUOTED})(?:\\.(${QUOTED}))?(\\()?`, "g");

/** What is left of a definition without its names. A dump quotes them all. */
export function skeleton(sql: string): string {
  return sql.replace(NAMES, (whole, _, name?: string) => (name ? "_" : whole));
}

export interface Renaming {
  /** Takes a name with its schema. */
  object: (schema: string, name: string) => string;
  /** By the quoted old name. */
  columns?: Map<string, string>;
}

/** Also in a constant such as a `regclass`, which stands for the object and not for its name. */
export function renamed(sql: string, { object, columns }: Renaming): string {
  return sql.replace(NAMES, (whole, cast: string = "", first?: string, second?: string, call: string = "", at = 0) => {
    if (first && second) return cast + object(first, second) + call;
    if (!first && sql.startsWith('::"reg', Number(at) + whole.length))
      return `'${renamed(whole.slice(1, -1).replaceAll("''", "'"), { object }).replaceAll("'", "''")}'`;
    return (first && !cast && !call && columns?.get(first)) || whole;
  });
}

/** Also inside a constant, such as a sequence's name. */
export function mentions(sql: string, names: string[]): boolean {
  return names.some((name) => sql.includes(name) || sql.includes(name.replaceAll("'", "''")));
}
