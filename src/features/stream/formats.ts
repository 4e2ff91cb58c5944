import type { Spans } from "../../changes/change.js";
import { PgoutputParser, type RelationInfo } from "../../changes/pgoutput.js";
import { describeUnclear, type Field, Wal2jsonParser } from "../../changes/wal2json.js";
import { tableList } from "../../changes/wal2json-options.js";
import { Refusal } from "../../errors.js";
import { UTF8 } from "../../postgres/encoding/charset.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import { shellWords } from "../../words.js";
import type { Envelope } from "./envelope.js";
import { parsePhase, type Phase } from "./two-phase.js";

/**
 * Where a message leaves the output: in the middle of a transaction; at a position, with every transaction before it
 * written and no other; or at its end, with the message not written.
 */
export type Step = "inside" | Lsn | "beyond";

/** Turns a slot's messages into lines. */
export interface Format {
  write(bytes: Buffer, position: string): Step;
  /** Takes the server's notices. Without it, they are passed on as warnings. */
  hear?: (notice: string) => void;
}

/** wal2json leaves such a change out, and says so only in a warning. */
const LEFT_OUT = /^no tuple identifier for (UPDATE|DELETE) in table "(.*)"\."(.*)"$/s;

const NO_TABLE = Buffer.from('"schema":null,"table":null');

/** `end`: transactions that do not commit before it are beyond. */
export function pgoutputFormat(envelope: Envelope, end: Lsn | undefined): Format {
  const parser = new PgoutputParser(UTF8, true);
  const spelled = new WeakMap<RelationInfo, { heading: Buffer; names: Buffer[] }>();
  const spell = (table: RelationInfo): { heading: Buffer; names: Buffer[] } => {
    const spelling = spelled.get(table) ?? {
      heading: Buffer.from(JSON.stringify({ schema: table.schema, table: table.name }).slice(1, -1)),
      names: table.columns.map(({ name }) => Buffer.from(JSON.stringify(name))),
    };
    spelled.set(table, spelling);
    return spelling;
  };
  // An old row has NULL for whatever is not part of the identity.
  const row = (table: RelationInfo, names: Buffer[], bytes: Buffer, spans: Spans, whole: boolean): void =>
    table.columns.forEach(({ typeOid, identifies }, at) => {
      const name = names[at] as Buffer;
      if (whole || identifies)
        envelope.column(name, 0, name.length, typeOid, bytes, spans[2 * at] as number, spans[2 * at + 1] as number);
    });

  const writePhase = ({ type, start, end: after, xid, time, gid }: Phase): Step => {
    if (type !== "prepare") {
      if (end !== undefined && start >= end) return "beyond";
      envelope.begin(start, xid, time, gid);
    }
    if (type === "begin") return "inside";
    envelope.open(type);
    envelope.between(false);
    envelope.close(false, NO_TABLE);
    return after;
  };

  return {
    write: (bytes) => {
      const phase = parsePhase(bytes);
      if (phase) return writePhase(phase);
      const message = parser.parse(bytes);
      if (message?.type === "commit") return message.end;
      if (message?.type === "begin") {
        if (end !== undefined && message.commitStart >= end) return "beyond";
        const { xid, time } = parser.transaction();
        envelope.begin(message.commitStart, xid, time);
      } else if (message?.type === "truncate") {
        for (const { relation } of message.relations) {
          envelope.open("T");
          envelope.between(false);
          envelope.close(false, spell(parser.known(relation)).heading);
        }
      } else if (message && message.type !== "X") {
        const table = parser.known(message.relation);
        const { heading, names } = spell(table);
        envelope.open(message.type);
        if (message.old) row(table, names, bytes, message.old, false);
        envelope.between(message.old !== undefined);
        if (message.new) row(table, names, bytes, message.new, true);
        envelope.close(message.new !== undefined, heading);
      }
      return "inside";
    },
  };
}

/** What wal2json leaves out or cannot tell stops the stream, which stays before that transaction. */
export function wal2jsonFormat(envelope: Envelope, end: Lsn | undefined, modern: boolean): Format {
  const parser = new Wal2jsonParser(modern);
  const row = (bytes: Buffer, fields: Field[] = []): void =>
    fields.forEach(({ from, to, typeOid, start, length }) =>
      envelope.column(bytes, from, to, typeOid, bytes, start, length),
    );
  const stuck = (problem: string, fix: string): Refusal =>
    new Refusal(
      "unreadable-change",
      `${problem}.`,
      `The slot stays before that transaction. ${fix}\n` +
        `To go on without the rest of that transaction, add: --startpos ${formatLsn(envelope.commitStart + 1n)}`,
    );
  let refusal: Refusal | undefined;
  let inside = false;

  return {
    hear: (notice) => {
      parser.hear(notice);
      const [, action, schema = "", name = ""] = LEFT_OUT.exec(notice) ?? [];
      if (!action) return;
      const option = shellWords(["--option", `filter-tables=${tableList([{ schema, name }])}`]);
      refusal ??= stuck(
        `wal2json left out ${action === "UPDATE" ? "an update" : "a delete"} of ${schema}.${name}, which had no replica identity`,
        `Give the table one, for its later changes. To go on without the table, add: ${option}`,
      );
    },
    write: (bytes) => {
      if (refusal) throw refusal;
      const entry = parser.parse(bytes);
      if (!entry) return inside ? "inside" : 0n;
      inside = entry.action !== "C";
      if (entry.action === "C") return entry.end;
      if (entry.action === "B") {
        if (end !== undefined && entry.commitStart >= end) return "beyond";
        envelope.begin(entry.commitStart, entry.xid, Date.parse(entry.timestamp));
        return "inside";
      }
      if (entry.unclear) {
        const { schema, table } = JSON.parse(`{${bytes.toString("utf8", entry.from, entry.to)}}`) as Record<
          string,
          string
        >;
        throw stuck(
          `${schema}.${table} ${describeUnclear(bytes, entry.unclear, "utf8")}`,
          "With wal2json 2.6 installed, the same command gets past it.",
        );
      }
      envelope.open(entry.action);
      row(bytes, entry.identity);
      envelope.between(entry.identity !== undefined);
      row(bytes, entry.columns);
      envelope.close(entry.columns !== undefined, bytes, entry.from, entry.to);
      return "inside";
    },
  };
}
