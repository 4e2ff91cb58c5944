import { InvalidArgumentError, Option } from "commander";
import type { PluginOptions } from "../changes/slot-reader.js";
import { UsageError } from "../errors.js";
import { FileSink } from "../features/stream/file-sink.js";
import { requireReadable } from "../features/stream/reading.js";
import type { StreamRequest } from "../features/stream/request.js";
import { createStreamSlot, type Creation, dropStreamSlot } from "../features/stream/slot.js";
import { streamChanges } from "../features/stream/stream.js";
import { counted } from "../plan/quantities.js";
import { formatLsn, type Lsn, parseLsn } from "../postgres/wal/lsn.js";
import { rcdml, render, say } from "../words.js";
import { addConnectionFlags, type ConnectionFlags, sourceAddress } from "./connection-flags.js";
import type { Results } from "./results.js";
import { openSink } from "./stream-output.js";
import type { Terminal } from "./terminal.js";

interface Flags extends ConnectionFlags {
  slot: string;
  createSlot?: boolean;
  dropSlot?: boolean;
  ifNotExists?: boolean;
  twoPhase?: boolean;
  start?: boolean;
  peek?: boolean;
  plugin?: string;
  table?: string[];
  option?: PluginOptions;
  raw?: boolean;
  startpos?: Lsn;
  endpos?: Lsn;
  file?: string;
  fsyncInterval?: number;
  statusInterval?: number;
  loop: boolean;
}

export function addStream(terminal: Terminal): void {
  const alone = (flags: string, description: string, ...others: string[]): Option =>
    new Option(flags, description).conflicts(["createSlot", "start", "file", ...others]);
  const command = terminal
    .command(
      "stream",
      "Write a slot's changes as JSON lines. It needs only the source.",
      "rcdml stream --slot feed --create-slot --table public.orders",
      "rcdml stream --slot feed --file changes.jsonl",
      "rcdml stream --slot feed --peek",
      "rcdml stream --slot feed --drop-slot",
    )
    .requiredOption("-S, --slot <name>", "the slot", slotName)
    .option("--create-slot", "make the slot, and with pgoutput its publication")
    .option("--if-not-exists", "with --create-slot: accept one that is there")
    .option("-t, --two-phase", "with --create-slot: give a prepared transaction at once, and its fate later")
    .option("--start", "stream, and consume (the default action)")
    .addOption(alone("--peek", "show the waiting changes, and consume nothing"))
    .addOption(alone("--drop-slot", "drop the slot, and its publication", "peek"))
    .option("-P, --plugin <name>", "the new slot's plugin (default: pgoutput)")
    .option("--table <pattern>", "only these tables; may be repeated", (one, all: string[] = []) => [...all, one])
    .option("-o, --option <name[=value]>", "an option for the plugin; may be repeated", pluginOption)
    .option("--raw", "write the plugin's own output")
    .option("-I, --startpos <lsn>", "pass over transactions before this position", position)
    .option("-E, --endpos <lsn>", "exit at this position", position)
    .option("-f, --file <file>", "add to this file, each change once; SIGHUP reopens it (default: -, standard output)")
    .option("-F, --fsync-interval <seconds>", "time between fsyncs; 0 for none (default: 10)", seconds)
    .option("-s, --status-interval <seconds>", "most time between reports to the slot (default: 10)", seconds)
    .option("-n, --no-loop", "exit when the connection is lost");
  addConnectionFlags(command).action((flags: Flags) => stream(terminal, flags));
}

async function stream(terminal: Terminal, flags: Flags): Promise<void> {
  const { slot, createSlot, dropSlot } = flags;
  const reads = flags.start === true || !(createSlot ?? dropSlot);
  requireSense(flags, reads);
  const request = await toRequest(terminal, flags);
  if (dropSlot) {
    const result = await dropStreamSlot(request);
    return terminal.print(
      result satisfies Results["stream --drop-slot"],
      `Dropped the slot ${slot}${result.publication ? ", and its publication" : ""}.`,
    );
  }
  if (createSlot) {
    if (reads) requireReadable(flags.plugin ?? "pgoutput", request);
    const creation = await createStreamSlot(request, flags);
    if (!reads)
      return terminal.print(
        creation satisfies Results["stream --create-slot"],
        `${describe(creation)}\nNext: ${render(rcdml("stream", "--slot", slot))}`,
      );
    if (creation.created) terminal.emit({ type: "note", code: "streaming", message: describe(creation) });
    if (creation.plugin === "pgoutput") request.tables = [];
  }

  const sink = await openSink(flags.file, request);
  const reached = await streamChanges(request, sink);
  const position = reached === undefined ? null : formatLsn(reached);
  const said = position === null ? "Stopped." : `Every change before ${position} is written.`;
  if (sink instanceof FileSink) terminal.print({ slot, position } satisfies Results["stream --file"], said);
  else if (!request.peek) terminal.emit({ type: "note", code: "streaming", message: said });
}

function requireSense(flags: Flags, reads: boolean): void {
  const { createSlot, plugin = "pgoutput", option = {} } = flags;
  const publishes = createSlot && plugin === "pgoutput" && !("publication_names" in option);
  const idle = (["startpos", "endpos", "file"] as const).find((name) => flags[name] !== undefined);
  const problem = [
    !reads && idle && `--${idle} is for streaming. Add --start, or leave it out.`,
    flags.ifNotExists && !createSlot && "--if-not-exists goes with --create-slot.",
    flags.twoPhase && !createSlot && "--two-phase goes with --create-slot. The slot remembers it.",
    flags.table && "add-tables" in option && "Give --table or --option add-tables, and not both.",
    flags.table &&
      (createSlot ? !publishes && !(reads && plugin === "wal2json") : !reads) &&
      "--table would have no effect. Give it when a slot with pgoutput is made, or when one with wal2json is read.",
    flags.file === "" && "--file needs a name, or - for standard output.",
  ].find(Boolean);
  if (problem) throw new UsageError("usage", problem, say`See: ${rcdml("stream", "--help")}`);
}

async function toRequest(terminal: Terminal, flags: Flags): Promise<StreamRequest> {
  const { slot, plugin, startpos, endpos, raw = false, peek = false, fsyncInterval = 10, statusInterval = 10 } = flags;
  // Only the source and `wait` are of use here, so a variable that another key needs may be unset.
  const plan = terminal.readPlan({ onVariable: () => undefined });
  return {
    ...{ slot, plugin, startpos, endpos, raw, peek },
    address: await sourceAddress(flags, terminal.given.source || plan.source),
    wait: plan.wait,
    emit: terminal.emit,
    signal: terminal.signal,
    tables: flags.table ?? [],
    options: flags.option ?? {},
    fsyncInterval: fsyncInterval * 1000,
    statusInterval: statusInterval * 1000,
    loop: flags.loop && !peek,
  };
}

function describe({ slot, plugin, created, position, tables }: Creation): string {
  if (!created) return `The slot ${slot} is there already.`;
  const publication = tables ? `, and a publication of ${counted(tables.length, "table")}` : "";
  return `Created the slot ${slot} (${plugin}) at ${position}${publication}. It holds WAL until it is read or dropped.`;
}

function slotName(text: string): string {
  if (/^[a-z\d_]{1,63}$/.test(text)) return text;
  throw new InvalidArgumentError("A slot's name is up to 63 lower-case letters, digits and underscores.");
}

function pluginOption(text: string, all: PluginOptions = {}): PluginOptions {
  const [, name, value = null] = /^([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError("Write NAME or NAME=VALUE.");
  return { ...all, [name]: value };
}

function position(text: string): Lsn {
  if (/^[\da-f]{1,8}\/[\da-f]{1,8}$/i.test(text.trim())) return parseLsn(text.trim());
  throw new InvalidArgumentError("Write a position as PostgreSQL does, such as 0/16B3748.");
}

function seconds(text: string): number {
  if (/^\d{1,6}(\.\d+)?$/.test(text)) return Number(text);
  throw new InvalidArgumentError("Give a number of seconds, such as 10 or 0.5.");
}
