import { isDeepStrictEqual } from "node:util";
import type { Plugin } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { type FormerName, readStoredNames } from "../state/tables.js";
import { type Decoder, type Message, ReadAgain } from "./change.js";
import { pgoutputOptions, PgoutputParser } from "./pgoutput.js";
import { readFormerHeadings, readPublished, readPublishedToken } from "./published.js";
import { SpoolFailure } from "./spool.js";
import { isBefore26, tableList, wal2jsonOptions } from "./wal2json-options.js";
import { toMessage } from "./wal2json-rows.js";
import { Wal2jsonParser } from "./wal2json.js";

/** All that staging knows of the slot's plugin. */
export interface OutputPlugin {
  /** Whether a backlog may be read as a COPY. */
  readonly readsBacklog: boolean;
  /** The server holds a batch's messages in a temporary file before it sends them, so a batch covers only this much WAL. */
  readonly batchWal: bigint;
  /** Before each reading: lets it learn what it needs from the target's state. */
  prepare?(target: Connection): Promise<void>;
  /** One with `confirm` goes on using the connection. */
  decoder(source: Connection): Promise<Decoder>;
  /** Whether the failure has taught it something, so that the next decoder will do better. */
  adapt(error: unknown): boolean;
}

/** The slot and the publication have one name. */
export function outputPlugin(plugin: Plugin, name: string, serverVersion: number): OutputPlugin {
  return plugin === "wal2json" ? new Wal2json(name) : new Pgoutput(name, serverVersion >= 14_00_00);
}

class Pgoutput implements OutputPlugin {
  readonly readsBacklog = true;
  readonly batchWal = 512n << 20n;

  constructor(
    private readonly publication: string,
    private streaming: boolean,
  ) {}

  adapt(error: unknown): boolean {
    if (!this.streaming || !(error instanceof SpoolFailure)) return false;
    this.streaming = false;
    return true;
  }

  decoder(source: Connection): Promise<Decoder> {
    const { publication, streaming } = this;
    const parser = new PgoutputParser(source.charset);
    return Promise.resolve({ options: pgoutputOptions(publication, { streaming }), parse: parser.parse.bind(parser) });
  }
}

/** wal2json pays no heed to the publication. That still lists the tables, and keeps an update with no identity from being made. */
class Wal2json implements OutputPlugin {
  readsBacklog = true;
  readonly batchWal = 128n << 20n;
  private modern = true;
  private stored: FormerName[] = [];

  constructor(private readonly publication: string) {}

  async prepare(target: Connection): Promise<void> {
    this.stored = await readStoredNames(target);
  }

  adapt(error: unknown): boolean {
    if (!this.modern || !isBefore26(error)) return false;
    this.modern = false;
    return true;
  }

  async decoder(source: Connection): Promise<Decoder> {
    let token = await readPublishedToken(source, this.publication);
    const { tables, others } = await readPublished(source, this.publication);
    const byOid = new Map(tables.map((table) => [table.oid, table]));
    // The log may still have a table under the name that it had.
    const byHeading = new Map([
      ...(await readFormerHeadings(source, this.stored)).map(([heading, oid]) => [heading, byOid.get(oid)] as const),
      ...tables.map((table) => [table.heading, table] as const),
    ]);
    const parser = new Wal2jsonParser(this.modern);

    const parse = (bytes: Buffer, start?: number, end?: number): Message => {
      const entry = parser.parse(bytes, start, end);
      if (!entry) return undefined;
      if (entry.action === "B") return { type: "begin", commitStart: entry.commitStart, xid: entry.xid };
      if (entry.action === "C") return { type: "commit", end: entry.end };
      const table = byHeading.get(bytes.toString("latin1", entry.from, entry.to));
      if (table && entry.unclear && !parser.hears && this.readsBacklog) {
        // Only the replication protocol has each debug message next to its row.
        this.readsBacklog = false;
        throw new ReadAgain();
      }
      return table && toMessage(table, entry, bytes, source.charset);
    };
    // Another process may have published, or copied again, a table that is new, renamed or changed.
    const confirm = async (): Promise<void> => {
      const before = token;
      if ((token = await readPublishedToken(source, this.publication)) === before) return;
      if (!isDeepStrictEqual((await readPublished(source, this.publication)).tables, tables)) throw new ReadAgain();
    };
    return {
      options: { ...wal2jsonOptions(this.modern), "include-column-positions": "1", "filter-tables": tableList(others) },
      parse,
      confirm,
      hear: this.modern ? undefined : (notice) => parser.hear(notice),
    };
  }
}
