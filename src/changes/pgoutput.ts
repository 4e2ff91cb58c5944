import { Failure, startingOver } from "../errors.js";
import { type Charset, UTF8 } from "../postgres/encoding/charset.js";
import { identifier, type QualifiedName } from "../postgres/sql/identifiers.js";
import { type ShapeColumn, shapeOf } from "../state/staging.js";
import { rcdml, say, SOURCE } from "../words.js";
import { fillIdentity, garbled, type Message, NULL, type RowChange, type Spans, UNCHANGED } from "./change.js";

/** With `streaming`, which needs PostgreSQL 14, its messages must pass through a `Reassembler`. */
export function pgoutputOptions(publication: string, { streaming = false } = {}): Record<string, string> {
  return {
    publication_names: identifier(publication),
    ...(streaming ? { proto_version: "2", streaming: "on" } : { proto_version: "1" }),
  };
}

export interface RelationInfo extends QualifiedName {
  label: string;
  shape: number;
  columns: ShapeColumn[];
}

/** PostgreSQL counts microseconds from the start of 2000. */
export function millisecondsOf(microseconds: bigint): number {
  return Date.UTC(2000, 0) + Number(microseconds / 1000n);
}

const [KEY, OLD, NEW, TEXT_VALUE, NULL_VALUE, UNCHANGED_VALUE] = Buffer.from("KONtnu");

/** Reads pgoutput's messages, of whole transactions. Anything that is not exactly a whole message is an error. */
export class PgoutputParser {
  private readonly relations = new Map<number, RelationInfo>();
  private bytes: Buffer = Buffer.alloc(0);
  private at = 0;
  private end = 0;

  constructor(
    /** How the tables' and columns' names are written. */
    private readonly names: Charset = UTF8,
    /** A publication's row filter may turn an update into an insert, which then lacks the unchanged values too. */
    private readonly filtered = false,
  ) {}

  parse(bytes: Buffer, start = 0, end = bytes.length): Message {
    this.bytes = bytes;
    this.at = start;
    this.end = end;
    const message = this.message(String.fromCharCode(this.byte()));
    if (this.at !== end) this.fail("it goes on after its end");
    return message;
  }

  /** Of the `begin` that was just parsed: the transaction's id, and when it committed, in milliseconds since 1970. */
  transaction(): { xid: number; time: number } {
    return {
      xid: this.bytes.readUInt32BE(this.end - 4),
      time: millisecondsOf(this.bytes.readBigInt64BE(this.end - 12)),
    };
  }

  /** The table as the server last described it. A new description is a new object. */
  known(relation: number): RelationInfo {
    return this.relations.get(relation) ?? this.fail("it names a table that was never described");
  }

  private message(type: string): Message {
    switch (type) {
      case "B":
        return { type: "begin", commitStart: this.bytes.readBigUInt64BE(this.skip(16)), xid: this.uint32() };
      case "C":
        return { type: "commit", end: this.bytes.readBigUInt64BE(this.skip(25) + 9) };
      case "I":
      case "U":
      case "D":
        return this.row(type);
      case "T":
        return this.truncate();
      case "R":
        this.relation();
        return undefined;
      case "Y":
        this.skip(4);
        this.text();
        this.text();
        return undefined;
      case "O":
        this.skip(8);
        this.text();
        return undefined;
      default:
        return this.fail("its type is unknown");
    }
  }

  private relation(): void {
    const oid = this.uint32();
    const [schema, name] = [this.text(), this.text()];
    this.skip(1);
    const columns = Array.from({ length: this.uint16() }, (): ShapeColumn => {
      const identifies = (this.byte() & 1) === 1;
      return { identifies, name: this.text(), typeOid: this.uint32(), typmod: this.uint32() | 0 };
    });
    if (this.at === this.end)
      this.relations.set(oid, { schema, name, label: `${schema}.${name}`, shape: shapeOf({ columns }), columns });
  }

  private row(type: RowChange["type"]): RowChange {
    const relation = this.uint32();
    const info = this.known(relation);
    let part = this.byte();
    let old: Spans | undefined;
    let fresh: Spans | undefined;
    if (type !== "I" && (part === KEY || part === OLD)) {
      old = this.tuple(info, false);
      if (type === "U") part = this.byte();
    }
    if (type === "D" ? !old : part !== NEW) this.fail("a row is missing from it");
    if (type !== "D") fresh = this.tuple(info, type === "U" || this.filtered);
    if (type === "U" && fresh?.includes(UNCHANGED)) this.fillIdentity(info, old, fresh);
    return { type, relation, shape: info.shape, logged: info, bytes: this.bytes, old, new: fresh };
  }

  private fillIdentity({ label, columns }: RelationInfo, old: Spans | undefined, fresh: Spans): void {
    if (old) return fillIdentity(columns, old, fresh);
    if (!columns.some(({ identifies }, column) => identifies && fresh[2 * column + 1] === UNCHANGED)) return;
    throw new Failure(
      "unreadable-change",
      say`The ${SOURCE} logged an update of ${label} without its key, as PostgreSQL did for a very long key before 13.7 and 14.3.`,
      say`Install the latest minor release on the ${SOURCE}, ${startingOver(say`run ${rcdml("abort")}, and start again.`)}`,
    );
  }

  private tuple(info: RelationInfo, mayBeUnchanged: boolean): Spans {
    const count = this.uint16();
    if (count !== info.columns.length) this.fail(`a row of ${info.label} has the wrong number of columns`);
    const spans: Spans = [];
    for (let column = 0; column < count; column++) {
      const kind = this.byte();
      if (kind === TEXT_VALUE) {
        const length = this.uint32();
        spans.push(this.skip(length), length);
      } else if (kind === NULL_VALUE) spans.push(0, NULL);
      else if (kind === UNCHANGED_VALUE && mayBeUnchanged) spans.push(0, UNCHANGED);
      else this.fail(`a value of ${info.label} is of an unknown kind`);
    }
    return spans;
  }

  private truncate(): Message {
    const count = this.uint32();
    this.skip(1);
    if (count * 4 !== this.end - this.at) this.fail("its list of tables has the wrong length");
    const oids = Array.from({ length: count }, () => this.uint32());
    const relations = oids.map((relation) => ({
      relation,
      shape: this.known(relation).shape,
      logged: this.known(relation),
    }));
    return { type: "truncate", relations };
  }

  /** Moves on, and returns where it was. */
  private skip(length: number): number {
    if (length > this.end - this.at) this.fail("it is cut short");
    this.at += length;
    return this.at - length;
  }

  private byte(): number {
    return this.bytes[this.skip(1)] as number;
  }

  private uint16(): number {
    return this.bytes.readUInt16BE(this.skip(2));
  }

  private uint32(): number {
    return this.bytes.readUInt32BE(this.skip(4));
  }

  private text(): string {
    const zero = this.bytes.indexOf(0, this.at);
    if (zero < 0) this.fail("it is cut short");
    return this.names.decode(this.bytes.subarray(this.skip(zero + 1 - this.at), zero));
  }

  private fail(why: string): never {
    throw garbled(why);
  }
}
