import type { Connection } from "../postgres/connect/connection.js";
import { copyOut } from "../postgres/driver/copy-out.js";
import { literal } from "../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import type { Decoder } from "./change.js";
import { RAISE_DECODING_MEMORY } from "./decoding-memory.js";
import type { Take } from "./spool.js";
import { COPY_HEADER } from "./staged-rows.js";

/** A row's count of fields, and its one field's length. */
const ROW_HEADER = 6;
/** The source holds a batch in a temporary file before it sends it. */
export const MOST_MESSAGES = 2_000_000;
const FILE = 1 << 30;

/** Only a superuser, or a role that was granted it, can set the limit. */
const LIMIT_FILE = `
  do $$ begin
    if pg_size_bytes(current_setting('temp_file_limit')) not between 0 and ${FILE} then set temp_file_limit = '${FILE}B'; end if;
  exception when insufficient_privilege then end $$`;

export interface Batch {
  slot: string;
  upTo: Lsn;
  decoder: Decoder;
}

export interface Receiver {
  take: Take;
  /** Awaited between pieces. */
  room: () => Promise<void>;
}

/**
 * Reads the slot's messages up to a position as one COPY, and says whether it got that far. The replication protocol sends each
 * message by itself, which for small ones costs the source several times as much.
 */
export async function readBacklog(
  source: Connection,
  { slot, upTo, decoder }: Batch,
  receiver: Receiver | Promise<Receiver>,
): Promise<boolean> {
  const options = Object.entries(decoder.options).flat().map(literal).join(", ");
  await source.run(`${LIMIT_FILE}; ${"streaming" in decoder.options ? "" : RAISE_DECODING_MEMORY}`);
  const sql = `
    copy (select data from pg_logical_slot_peek_binary_changes(${literal(slot)}, ${lsnLiteral(upTo)}, ${MOST_MESSAGES}, ${options}))
    to stdout (format binary)`;
  let split: ((piece: Buffer) => void) | undefined;
  const consume = async (pieces: Buffer[]): Promise<void> => {
    const { take, room } = await receiver;
    pieces.forEach((split ??= messageSplitter(take)));
    await room();
  };
  return (await copyOut(source, sql, consume, source.encoding)) < MOST_MESSAGES;
}

/** Cuts a binary COPY of one `bytea` column into its messages. */
function messageSplitter(take: Take): (piece: Buffer) => void {
  let waiting: Buffer[] = [];
  let [have, need, skip] = [0, COPY_HEADER.length + ROW_HEADER, COPY_HEADER.length];
  return (piece) => {
    waiting.push(piece);
    if ((have += piece.length) < need) return;
    const bytes = waiting.length === 1 ? piece : Buffer.concat(waiting);
    let at = skip;
    while (
      (need = ROW_HEADER + (bytes.length - at >= ROW_HEADER ? bytes.readUInt32BE(at + 2) : 0)) <=
      bytes.length - at
    ) {
      take(bytes, at + ROW_HEADER, at + need);
      at += need;
    }
    [waiting, have, skip] = [at < bytes.length ? [bytes.subarray(at)] : [], bytes.length - at, 0];
  };
}
