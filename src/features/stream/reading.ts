import { pgoutputOptions } from "../../changes/pgoutput.js";
import type { PluginOptions, SlotRequest } from "../../changes/slot-reader.js";
import { HEAR_DEBUG, tableList, wal2jsonOptions } from "../../changes/wal2json-options.js";
import { Refusal, UsageError } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import type { Slot } from "../../postgres/wal/slots.js";
import { Envelope } from "./envelope.js";
import { type Format, pgoutputFormat, wal2jsonFormat } from "./formats.js";
import { Lines } from "./lines.js";
import { chooseStreamed } from "./publication.js";
import { rawFormat, rawOptions } from "./raw.js";
import type { StreamRequest } from "./request.js";

/** The plugins whose output can be put in the envelope, each with the options that only choose among changes. */
const FILTERS: Record<string, RegExp> = {
  pgoutput: /^(publication_names=|origin=|proto_version=1$)/,
  wal2json: /^(add-tables=|filter-tables=|filter-origins=|actions=|format-version=2$)/,
};

const HEAR_WARNINGS = "set client_min_messages = warning";

/** How a slot is to be read, and what is made of its messages. */
export interface SlotReading extends Pick<SlotRequest, "options" | "nativeFormats"> {
  setup: string[];
  lines: Lines;
  format: Format;
  /** Large transactions come in pieces, which the format cannot take. */
  inPieces?: boolean;
  /** Called before anything is written. If it throws, that is dropped, and the slot gives it again. */
  confirm?: (() => Promise<void>) | undefined;
}

export function requireReadable(plugin: string, { raw, options }: StreamRequest): void {
  if (raw) return;
  const allowed = Object.hasOwn(FILTERS, plugin) ? FILTERS[plugin] : undefined;
  if (!allowed)
    throw new UsageError(
      "plugin",
      `The plugin is ${plugin}, and rcdml reads only pgoutput and wal2json.`,
      "For its own output, add --raw.",
    );
  const [other] = Object.entries(options).find(([name, value]) => !allowed.test(`${name}=${value}`)) ?? [];
  if (other !== undefined)
    throw new UsageError(
      "usage",
      `--option ${other} is not one of ${plugin}'s filters, and could change what it writes.`,
      "Leave it out, or add --raw.",
    );
}

/**
 * `end`: where transactions stop being wanted. `modern`: wal2json is taken to be 2.6 or later. `spooling`: this host has room
 * for a transaction that has not ended.
 */
export async function planReading(
  server: Server,
  source: Connection,
  request: StreamRequest,
  {
    plugin,
    twoPhase,
    end,
    modern,
    spooling,
  }: Pick<Slot, "plugin" | "twoPhase"> & { end: Lsn | undefined; modern: boolean; spooling: boolean },
): Promise<SlotReading> {
  requireReadable(plugin, request);
  const options = { ...(await tableOptions(source, plugin, request)), ...request.options };
  const lines = new Lines();
  if (request.raw) {
    // As pg_recvlogical has them.
    const setup = ["set search_path = ''", HEAR_WARNINGS];
    if (plugin === "pgoutput") setup.push(`set client_encoding = ${literal(server.encoding)}`);
    const format = rawFormat(lines, plugin, options, end);
    return { options: { ...options, ...rawOptions(plugin, options) }, lines, format, setup, nativeFormats: true };
  }

  const envelope = new Envelope(lines, server.address.dbname);
  if (plugin === "pgoutput") {
    const inPieces = spooling && server.version >= 14_00_00;
    const protocol = {
      ...(inPieces ? { proto_version: "2", streaming: "on" } : {}),
      // The copy that a peek reads has to be told.
      ...(twoPhase && server.version >= 15_00_00 ? { proto_version: "3", two_phase: "on" } : {}),
    };
    const format = pgoutputFormat(envelope, end);
    return { options: { ...options, ...protocol }, lines, setup: [HEAR_WARNINGS], format, inPieces };
  }
  if (server.encoding !== "UTF8" && server.encoding !== "SQL_ASCII")
    throw new Refusal(
      "plugin",
      `wal2json writes ${server.encoding}, as the source holds it, and JSON must be UTF-8.`,
      "Use a slot with pgoutput, or add --raw.",
    );
  return {
    lines,
    options: { ...options, ...wal2jsonOptions(modern), "include-xids": "1", "include-timestamp": "1" },
    setup: [modern ? HEAR_WARNINGS : HEAR_DEBUG],
    format: wal2jsonFormat(envelope, end, modern),
  };
}

async function tableOptions(source: Connection, plugin: string, request: StreamRequest): Promise<PluginOptions> {
  const { slot, tables, options, peek } = request;
  if (plugin === "wal2json" && tables.length > 0) {
    const chosen = await chooseStreamed(source, { ...request, emit: () => undefined });
    return { "add-tables": tableList(chosen) };
  }
  if (tables.length > 0)
    throw new UsageError(
      "usage",
      "--table chooses tables when a slot with pgoutput is made, or when one with wal2json is read.",
      `Leave it out. This slot has ${plugin}${plugin === "pgoutput" ? ", and its publication says which tables come" : ""}.`,
    );
  if (plugin !== "pgoutput") return {};
  const known = await source.values<string>("select pubname::text from pg_publication order by 1");
  const given = options.publication_names;
  if (!given && peek && known.length > 0 && !known.includes(slot))
    return { ...pgoutputOptions(slot), publication_names: known.map(identifier).join() };
  // From version 18 on, the server passes over a publication that is not there, and the slot's changes with it.
  const missing = (given ? splitNames(given) : [slot]).filter((name) => !known.includes(name));
  if (missing.length === 0) return pgoutputOptions(slot);
  throw new Refusal(
    "publication",
    `pgoutput needs a publication, and there is none named ${listed(missing)}. The source has ${listed(known, 10) || "none"}.`,
    "Name the slot's own with: --option publication_names=NAME",
  );
}

/** Reads a list of identifiers as the server does. */
function splitNames(list: string): string[] {
  return [...list.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)].map(
    ([bare, quoted]) => quoted?.replaceAll('""', '"') ?? bare.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  );
}
