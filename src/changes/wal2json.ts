import { Refusal } from "../errors.js";
import { type Lsn, parseLsn } from "../postgres/wal/lsn.js";
import { say, SOURCE } from "../words.js";
import { garbled, NULL } from "./change.js";

/** A stretch of the message's bytes that is JSON as it stands. */
export interface Quoted {
  from: number;
  to: number;
}

/** A column's name, with its quotes, and its value as PostgreSQL prints it. */
export interface Field extends Quoted {
  typeOid: number;
  start: number;
  length: number;
  /** Its number in the table, or 0 if that is not given. */
  position: number;
  notNull: boolean;
}

/** Its own stretch is `"schema":…,"table":…`. */
export interface TableEntry extends Quoted {
  action: "I" | "U" | "D" | "T";
  /** A value that is stored out of line and unchanged is left out. */
  columns: Field[] | undefined;
  identity: Field[] | undefined;
  /** Fields that are given as NULL, of which some may be NaN or ±Infinity. */
  unclear: Field[] | undefined;
}

export type Entry =
  | { action: "B"; commitStart: Lsn; xid: number; timestamp: string }
  | { action: "C"; end: Lsn }
  | TableEntry
  | undefined;

const word = (text: string): Buffer => Buffer.from(text);
const WORDS = {
  action: word('{"action":"'),
  xid: word(',"xid":'),
  timestamp: word(',"timestamp":'),
  lsn: word(',"lsn":'),
  nextlsn: word(',"nextlsn":'),
  schema: word(',"schema":'),
  table: word(',"table":'),
  columns: word(',"columns":['),
  identity: word(',"identity":['),
  name: word('{"name":'),
  typeoid: word(',"typeoid":'),
  value: word(',"value":'),
  notNull: word(',"optional":false'),
  nullable: word(',"optional":true'),
  position: word(',"position":'),
  null: word("null"),
  true: word("true"),
  false: word("false"),
};
const [QUOTE, BACKSLASH, COMMA, MINUS, ZERO, END_OBJECT, END_LIST] = [0x22, 0x5c, 0x2c, 0x2d, 0x30, 0x7d, 0x5d];
const ESCAPES: Record<string, string> = { '"': '"', "\\": "\\", b: "\b", f: "\f", n: "\n", r: "\r", t: "\t" };
const NUMERALS = new Set(word("0123456789+-eE."));
const BYTEA = 17;
/** `real`, `double precision` and `numeric`. A domain's values are always written as strings. */
const HAS_SPECIALS = [700, 701, 1700];

/**
 * Reads format 2 of wal2json, and turns each value back into PostgreSQL's text, in place. It knows the very order in
 * which wal2json writes, and anything else is an error.
 */
export class Wal2jsonParser {
  private bytes: Buffer = Buffer.alloc(0);
  private at = 0;
  private end = 0;
  private hearing = false;
  private specials: string[] = [];

  constructor(private readonly modern: boolean) {}

  /** Whether debug messages reach us. The server sends one as decoding starts. */
  get hears(): boolean {
    return this.hearing;
  }

  hear(notice: string): void {
    this.hearing = true;
    if (notice.startsWith("special value: ")) this.specials.push(notice.slice("special value: ".length));
  }

  parse(bytes: Buffer, start = 0, end = bytes.length): Entry {
    [this.bytes, this.at, this.end] = [bytes, start, end];
    this.need(WORDS.action);
    const action = String.fromCharCode(this.next());
    if (this.next() !== QUOTE) throw garbled("its type is unknown");
    if (action === "M") return undefined;
    const entry = this.entry(action);
    if (this.next() !== END_OBJECT || this.at !== end) throw garbled("it goes on after its end");
    return entry;
  }

  private entry(action: string): Entry {
    const xid = this.has(WORDS.xid) ? this.integer() : 0;
    const stamp = this.has(WORDS.timestamp) ? this.quoted() : undefined;
    const lsn = this.need(WORDS.lsn).quoted();
    switch (action) {
      case "B":
        this.need(WORDS.nextlsn).quoted();
        return { action, xid, commitStart: this.position(lsn), timestamp: stamp ? this.inside(stamp) : "" };
      case "C":
        return { action, end: this.position(this.need(WORDS.nextlsn).quoted()) };
      case "I":
      case "U":
      case "D":
      case "T":
        return this.tableEntry(action);
      default:
        throw garbled("its type is unknown");
    }
  }

  private tableEntry(action: TableEntry["action"]): TableEntry {
    const from = this.at + 1;
    this.need(WORDS.schema).quoted();
    const { to } = this.need(WORDS.table).quoted();
    const columns = action === "I" || action === "U" ? this.need(WORDS.columns).fields() : undefined;
    const identity = (action === "U" || action === "D") && this.has(WORDS.identity) ? this.fields() : undefined;
    return { action, from, to, columns, identity, unclear: this.modern ? undefined : this.restore(columns, identity) };
  }

  /**
   * The debug messages say which special values a row had, and in what order, but not in which columns. That is enough
   * when there are as many as there are nulls, or as there are nulls that cannot be NULL.
   */
  private restore(columns: Field[] = [], identity: Field[] = []): Field[] | undefined {
    const isNull = ({ length, typeOid }: Field): boolean => length === NULL && HAS_SPECIALS.includes(typeOid);
    const { specials } = this;
    if (specials.length === 0 && !columns.some(isNull) && !identity.some(isNull)) return undefined;
    this.specials = [];
    const nulls = [...columns, ...identity].filter(isNull);
    // An identity of only some columns is a key.
    const key = identity.length < columns.length ? identity : [];
    const certain = nulls.filter((field) => field.notNull || key.includes(field));
    const places = [nulls, certain].find(({ length }) => length === specials.length);
    if (specials.length > nulls.length) throw garbled("it has fewer values than the server spoke of");
    if (!this.hearing || !places) return nulls;
    places.forEach((field, index) => {
      // Over the end of `"value":null`.
      const text = specials[index] as string;
      field.start -= text.length;
      field.length = this.bytes.write(text, field.start, "latin1");
    });
    return undefined;
  }

  private fields(): Field[] {
    const fields: Field[] = [];
    if (this.bytes[this.at] === END_LIST) this.next();
    else {
      let after: number;
      do fields.push(this.field());
      while ((after = this.next()) === COMMA);
      if (after !== END_LIST) throw garbled("a list of columns does not end");
    }
    return fields;
  }

  private field(): Field {
    const { from, to } = this.need(WORDS.name).quoted();
    if (!this.has(WORDS.typeoid)) throw this.lacksTypes();
    // An object id is printed with a sign.
    const field = { from, to, typeOid: this.integer() >>> 0, start: 0, length: NULL, position: 0, notNull: false };
    this.need(WORDS.value).value(field);
    if (!this.modern) field.notNull = !this.has(WORDS.nullable) && this.has(WORDS.notNull);
    if (this.has(WORDS.position)) field.position = this.integer();
    if (this.next() !== END_OBJECT) throw garbled("a column does not end");
    return field;
  }

  private lacksTypes(): Error {
    if (!this.has(WORDS.value)) return garbled("a column has no type");
    return new Refusal(
      "plugin",
      say`The ${SOURCE}'s wal2json is older than 2.5, and does not give the columns' types.`,
      "Nothing is lost. Install a newer one, then run the same command again.",
    );
  }

  private value(field: Field): void {
    const { bytes } = this;
    field.start = this.at;
    if (bytes[this.at] === QUOTE) {
      field.start++;
      field.length = this.unescape() - field.start;
      if (field.typeOid !== BYTEA) return;
      field.start -= 2;
      field.length += bytes.write("\\x", field.start, "latin1");
    } else if (this.has(WORDS.null)) field.start = this.at;
    else if (this.has(WORDS.true) || this.has(WORDS.false)) field.length = 1;
    else {
      while (this.at < this.end && NUMERALS.has(bytes[this.at] as number)) this.at++;
      if ((field.length = this.at - field.start) === 0) throw garbled("a value is of an unknown kind");
    }
  }

  /** Reads a string, and returns where its text now ends. wal2json escapes nothing beyond ASCII. */
  private unescape(): number {
    const { bytes, end } = this;
    let at = this.at + 1;
    let to = at;
    for (; at < end && bytes[at] !== QUOTE; at++) {
      let byte = bytes[at] as number;
      if (byte === BACKSLASH) {
        const letter = String.fromCharCode(bytes[++at] ?? 0);
        const digits = letter === "u" ? bytes.toString("latin1", at + 1, (at += 4) + 1) : "";
        byte = /^00[01][\da-f]$/.test(digits) ? parseInt(digits, 16) : (ESCAPES[letter]?.charCodeAt(0) ?? -1);
        if (byte < 0) throw garbled("a value has an unknown escape");
      }
      bytes[to++] = byte;
    }
    this.at = at;
    this.next();
    return to;
  }

  private quoted(): Quoted {
    const from = this.at;
    if (this.next() !== QUOTE) throw garbled("a string is missing from it");
    for (let byte; (byte = this.next()) !== QUOTE;) if (byte === BACKSLASH) this.next();
    return { from, to: this.at };
  }

  private inside({ from, to }: Quoted): string {
    return this.bytes.toString("latin1", from + 1, to - 1);
  }

  private position(quoted: Quoted): Lsn {
    const text = this.inside(quoted);
    if (!/^[\dA-F]{1,8}\/[\dA-F]{1,8}$/.test(text)) throw garbled("a position is not one");
    return parseLsn(text);
  }

  /** Never a user's value. */
  private integer(): number {
    const sign = this.bytes[this.at] === MINUS && this.next() ? -1 : 1;
    let value = 0;
    for (let digit; (digit = this.next() - ZERO) >= 0 && digit <= 9;) value = 10 * value + digit;
    this.at--;
    return sign * value;
  }

  private next(): number {
    if (this.at >= this.end) throw garbled("it is cut short");
    return this.bytes[this.at++] as number;
  }

  /** Moves past the word, if that is what comes. */
  private has(word: Buffer): boolean {
    const { bytes, at } = this;
    if (at + word.length > this.end) return false;
    for (let index = 0; index < word.length; index++) if (bytes[at + index] !== word[index]) return false;
    this.at += word.length;
    return true;
  }

  private need(word: Buffer): this {
    if (!this.has(word)) throw garbled(`it lacks ${word.toString()}`);
    return this;
  }
}

/** Says why a row cannot be read, after its table's name. The columns' names are in the message's own encoding. */
export function describeUnclear(bytes: Buffer, unclear: Field[], encoding: BufferEncoding): string {
  const names = new Set(unclear.map(({ from, to }) => bytes.toString(encoding, from, to)));
  return (
    `had NULL beside NaN or Infinity in one change, in the column${names.size > 1 ? "s" : ""} ${[...names].join(", ")}, ` +
    `and wal2json before 2.6 does not say which was where`
  );
}
