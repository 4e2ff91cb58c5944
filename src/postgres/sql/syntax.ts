import type * as PgQuery from "libpg-query";

let library: typeof PgQuery | undefined;

/** Must come before any other use of this file. It takes about 50 ms, which a command that reads no SQL is spared. */
export async function loadParser(): Promise<void> {
  const loading = await import("libpg-query");
  await loading.loadModule();
  library = loading;
}

function parser(): typeof PgQuery {
  if (!library) throw new Error("SQL was read before loadParser().");
  return library;
}

/** A part of a text, in the units of a JavaScript string. */
export interface Span {
  start: number;
  end: number;
}

export interface Token extends Span {
  /** `unreadable` is all that is left of a text where the scanner gave up, as at a quote that is never closed. */
  kind: "word" | "quoted" | "string" | "integer" | "number" | "parameter" | "symbol" | "comment" | "unreadable";
  text: string;
  /** How many brackets are around it. */
  depth: number;
}

/** By the scanner's numbers, since it has no names for some. */
const KINDS: Record<number, Token["kind"]> = {
  258: "word",
  259: "quoted",
  260: "number",
  261: "string",
  262: "string",
  263: "string",
  264: "string",
  266: "integer",
  267: "parameter",
  275: "comment",
  276: "comment",
};

/** The library counts in bytes of UTF-8. This turns such a place, as a node's `location`, into one in the string. */
export function placesIn(sql: string): (bytes: number) => number {
  if (Buffer.byteLength(sql) === sql.length) return (bytes) => bytes;
  const places = new Uint32Array(Buffer.byteLength(sql) + 1);
  let [bytes, place] = [0, 0];
  for (const character of sql) places[(bytes += Buffer.byteLength(character))] = place += character.length;
  return (at) => places[at] ?? sql.length;
}

function scan(source: string, from: number, to: number): Token[] {
  if (from === to) return [];
  const sql = source.slice(from, to);
  try {
    const place = placesIn(sql);
    return parser()
      .scanSync(sql)
      .tokens.map(({ tokenType, keywordKind, start: first, end: last }) => {
        const [start, end] = [from + place(first), from + place(last)];
        const kind = source[start] === '"' ? "quoted" : keywordKind ? "word" : (KINDS[tokenType] ?? "symbol");
        return { kind, start, end, text: source.slice(start, end), depth: 0 };
      });
  } catch (error) {
    if (!parser().hasSqlDetails(error)) throw error;
    const start = from + [...sql].slice(0, error.sqlDetails?.cursorPosition).join("").length;
    // Before version 15, a word could follow a number with no space between.
    const end = start + (/^\.?\d[\d.]*(e[-+]?\d+)?(?=[a-z])/i.exec(source.slice(start, to))?.[0].length ?? 0);
    if (end > start) return [...scan(source, from, end), ...scan(source, end, to)];
    return [
      ...scan(source, from, start),
      { kind: "unreadable", start, end: to, text: source.slice(start, to), depth: 0 },
    ];
  }
}

/** Until the event loop's next turn. Comparing two dumps reads each definition many times. */
const scanned = new Map<string, Sql>();

/**
 * A text of SQL, or a part of one, as PostgreSQL's own scanner cuts it up. That serves for every version, where the grammar
 * of one does not. `words` are keywords or symbols with spaces between, and `?` stands for any token. They are looked for only
 * outside this part's brackets.
 */
export class Sql implements Span {
  private constructor(
    private readonly source: string,
    /** Without comments. */
    readonly tokens: Token[],
    readonly start = tokens[0]?.start ?? 0,
    readonly end = tokens.at(-1)?.end ?? 0,
    /** Only a whole text has these. */
    readonly comments: Token[] = [],
  ) {}

  static of(text: string): Sql {
    const known = scanned.get(text);
    if (known) return known;
    const [tokens, comments]: [Token[], Token[]] = [[], []];
    let depth = 0;
    for (const token of scan(text, 0, text.length)) {
      if (token.text === ")" || token.text === "]") depth--;
      token.depth = depth;
      (token.kind === "comment" ? comments : tokens).push(token);
      if (token.text === "(" || token.text === "[") depth++;
    }
    const sql = new Sql(text, tokens, 0, text.length, comments);
    if (scanned.size === 0) setImmediate(() => scanned.clear());
    scanned.set(text, sql);
    return sql;
  }

  get text(): string {
    return this.source.slice(this.start, this.end);
  }

  /** The same, in which words are found inside brackets too. */
  get flat(): Sql {
    const tokens = this.tokens.map((token) => ({ ...token, depth: 0 }));
    return new Sql(this.source, tokens, this.start, this.end);
  }

  /** The name that it starts with, as written and with its schema. `ONLY` is passed over. */
  get name(): string {
    const from = Number(this.startsWith("ONLY"));
    let to = from + 1;
    while (this.tokens[to]?.text === ".") to += 2;
    return this.slice(from, to).text;
  }

  /** What is between the commas in its first parentheses. */
  get items(): Sql[] {
    const from = this.indexOf("(");
    return from < 0 ? [] : this.slice(from + 1, this.indexOf(")", from)).split(",");
  }

  /** By the numbers of its tokens. */
  slice(from: number, to?: number): Sql {
    return new Sql(this.source, this.tokens.slice(from, to));
  }

  /** At any depth. */
  isAt(at: number, words: string): boolean {
    return this.matches(at, wordsOf(words));
  }

  startsWith(words: string): boolean {
    return this.isAt(0, words);
  }

  endsWith(words: string): boolean {
    return this.isAt(this.tokens.length - wordsOf(words).length, words);
  }

  has(words: string): boolean {
    return this.indexOf(words) >= 0;
  }

  find(words: string): Sql | undefined {
    const at = this.indexOf(words);
    return at < 0 ? undefined : this.slice(at, at + wordsOf(words).length);
  }

  /** All of it, if they are not there. */
  before(words: string): Sql {
    const at = this.indexOf(words);
    return this.slice(0, at < 0 ? undefined : at);
  }

  /** Nothing, if they are not there. */
  after(words: string): Sql {
    const at = this.indexOf(words);
    return this.slice(at < 0 ? this.tokens.length : at + wordsOf(words).length);
  }

  /** Leaves out the separators, and parts that are empty. */
  split(separator: string): Sql[] {
    const parts: Sql[] = [];
    for (let from = 0, at = 0; at >= 0; from = at + wordsOf(separator).length) {
      at = this.indexOf(separator, from);
      parts.push(this.slice(from, at < 0 ? undefined : at));
    }
    return parts.filter(({ tokens }) => tokens.length > 0);
  }

  /** Its head, and then the clause that each of these opens, in this order. One that is not there is empty. */
  clauses<Openers extends string[]>(...openers: Openers): [Sql, ...{ [Each in keyof Openers]: Sql }] {
    let from = 0;
    const starts = openers.map((words) => {
      const at = this.indexOf(words, from);
      if (at >= 0) from = at + wordsOf(words).length;
      return at;
    });
    const endAfter = (index: number): number | undefined => starts.slice(index).find((at) => at >= 0);
    const parts = [0, ...starts].map((at, index) => (at < 0 ? this.slice(0, 0) : this.slice(at, endAfter(index))));
    return parts as [Sql, ...{ [Each in keyof Openers]: Sql }];
  }

  /** Its text, with these parts of it replaced. Of two that overlap, the first counts. */
  edited(edits: Edit[]): string {
    let [text, done] = ["", this.start];
    for (const [{ start, end }, replacement] of edits.toSorted(([a], [b]) => a.start - b.start)) {
      if (start < done) continue;
      text += this.source.slice(done, start) + replacement;
      done = end;
    }
    return text + this.source.slice(done, this.end);
  }

  /** Its text, with the first of these replaced. */
  replaced(words: string, replacement: string): string {
    const found = this.find(words);
    return this.edited(found ? [[found, replacement]] : []);
  }

  private matches(at: number, words: string[]): boolean {
    return words.every((word, ahead) => {
      const text = this.tokens[at + ahead]?.text;
      return text !== undefined && (word === "?" || (word.length === text.length && word === text.toUpperCase()));
    });
  }

  private indexOf(words: string, from = 0): number {
    const [outside, wanted] = [this.tokens[0]?.depth, wordsOf(words)];
    for (let at = from; at < this.tokens.length; at++)
      if (this.tokens[at]?.depth === outside && this.matches(at, wanted)) return at;
    return -1;
  }
}

export type Edit = [Span, string];

function wordsOf(words: string): string[] {
  return words.split(" ");
}

/** Without the semicolon and the comments at its end. */
export function withoutEnding(text: string): string {
  return text.slice(0, Sql.of(text).tokens.findLast((token) => token.text !== ";")?.end ?? 0);
}

/** What a word or a quoted name stands for. */
export function nameIn({ kind, text }: Token): string {
  return kind === "quoted" ? text.slice(1, -1).replaceAll('""', '"') : text.toLowerCase();
}

/** What a string stands for, in whichever way it is quoted. */
export function stringIn({ text }: Token): string {
  return nodesIn(parse(`select ${text}`), "A_Const")[0]?.sval?.sval ?? "";
}

/** Undefined if the grammar of version 18 does not admit the text, or it is too large for the library's memory. */
export function parse(sql: string): PgQuery.RawStmt[] | undefined {
  const { parseSync } = parser();
  try {
    return parseSync(sql).stmts;
  } catch {
    return undefined;
  }
}

/** Each statement, with its place but not its semicolon's. None if the text cannot be parsed. */
export function statementsOf(sql: string): (Span & { tree: PgQuery.Node | undefined })[] {
  const place = placesIn(sql);
  return (parse(sql) ?? []).map(({ stmt, stmt_location: at = 0, stmt_len: length }) => ({
    tree: stmt,
    start: place(at),
    end: length ? place(at + length) : sql.length,
  }));
}

type Nodes = { [Each in PgQuery.Node as keyof Each]: Each[keyof Each] } & Record<
  "groupClause" | "distinctClause" | "typmods",
  PgQuery.Node[]
>;

/** Every node of one type in a tree, or every list of one name, in no order. */
export function nodesIn<Type extends keyof Nodes>(tree: unknown, type: Type): Nodes[Type][] {
  const found: Nodes[Type][] = [];
  for (const waiting = [tree]; waiting.length > 0;) {
    const node = waiting.pop();
    if (typeof node !== "object" || node === null) continue;
    if (type in node) found.push((node as Nodes)[type]);
    for (const child of Object.values(node)) waiting.push(child);
  }
  return found;
}
