import type pg from "pg";
import { LogicalReplicationService } from "pg-logical-replication";
import { asError, ConnectionLost } from "../errors.js";
import type { Connection } from "../postgres/connection.js";
import { identifier, literal } from "../postgres/identifiers.js";
import { formatLsn, parseLsn } from "../postgres/lsn.js";
import type { Server } from "../postgres/server.js";
import { classify } from "../postgres/sqlstate.js";
import { pgoutputOptions, PgoutputParser } from "./pgoutput.js";
import type { Stager } from "./stager.js";

export interface TailEvents {
  /** The stager has been given something. */
  onProgress(): void;
  onFailure(error: Error): void;
}

/** Follows a slot over the replication protocol. */
export class LiveTail {
  private readonly service: LogicalReplicationService;
  private connection: Connection | undefined;
  private stopWatching: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;
  private ended = false;

  constructor(
    private readonly source: Server,
    slot: string,
    private readonly stager: Stager,
    private readonly events: TailEvents,
  ) {
    // With any timeout the library acknowledges what it has merely received, even with `auto` off.
    this.service = new LogicalReplicationService(source.clientConfig("slot"), {
      acknowledge: { auto: false, timeoutSeconds: 0 },
    });
    this.service.on("error", (error) => this.fail(error));
    this.service.on("heartbeat", (lsn, _, replyWanted) => {
      if (this.ended) return;
      stager.advance(parseLsn(lsn));
      if (replyWanted) this.acknowledge();
      events.onProgress();
    });
    const parser = new PgoutputParser();
    // The library's own pgoutput plugin turns values into JavaScript ones, which changes them.
    const plugin = {
      name: "pgoutput",
      options: pgoutputOptions(slot),
      start: (client: pg.Client) => this.start(client, slot),
      parse: (bytes: Buffer) => this.take(parser, bytes),
    };
    this.service.subscribe(plugin, slot).then(
      () => this.fail(new ConnectionLost("The source ended the replication stream.")),
      (error: unknown) => this.fail(asError(error)),
    );
  }

  /** Tells the slot what has committed on the target. With `ask`, the server answers with its own position. */
  acknowledge(ask = false): void {
    // The library adds one, which could reach into the next transaction's commit record and so skip it.
    if (!this.ended) void this.service.acknowledge(formatLsn(this.stager.staged - 1n), ask);
  }

  /** Call after a flush. */
  resume(): void {
    if (!this.connection || this.stager.isFull || this.ended) return;
    this.connection.socket.resume();
    this.stopWatching ??= this.source.watchForSilence(this.connection);
  }

  stop(): void {
    this.ended = true;
    clearInterval(this.timer);
    this.stopWatching?.();
    this.connection?.close();
  }

  private async start(client: pg.Client, slot: string): Promise<void> {
    this.connection = await this.source.adopt(client);
    if (this.ended) return this.connection.close();
    await this.connection.run("set wal_sender_timeout = '60s'");
    // These keep the server from hanging up while the socket is paused, and give an idle stream a pulse.
    this.timer = setInterval(() => this.acknowledge(true), Math.min(1000, this.source.silence / 4)).unref();
    this.resume();
    const options = Object.entries(pgoutputOptions(slot)).map(([name, value]) => `${name} ${literal(value)}`);
    await client.query(
      `START_REPLICATION SLOT ${identifier(slot)} LOGICAL ${formatLsn(this.stager.staged)} (${options.join(", ")})`,
    );
  }

  private take(parser: PgoutputParser, bytes: Buffer): void {
    if (this.ended) return;
    try {
      this.stager.accept(parser.parse(bytes));
    } catch (error) {
      return this.fail(asError(error));
    }
    if (this.stager.isFull) {
      this.connection?.socket.pause();
      this.stopWatching?.();
      this.stopWatching = undefined;
    }
    this.events.onProgress();
  }

  private fail(error: Error): void {
    if (this.ended) return;
    this.stop();
    this.events.onFailure(classify("source", error));
  }
}
