import type pg from "pg";
import { LogicalReplicationService } from "pg-logical-replication";
import { asError, ConnectionLost } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { classify } from "../postgres/connect/sqlstate.js";
import { forgetRefusedToken } from "../postgres/connect/token.js";
import { sendCopyDone } from "../postgres/driver/client.js";
import { gatherLargeMessages } from "../postgres/driver/large-messages.js";
import { commonEncoding } from "../postgres/encoding/carrier.js";
import { identifier, literal } from "../postgres/sql/identifiers.js";
import { formatLsn, type Lsn, parseLsn } from "../postgres/wal/lsn.js";
import { requireNoSynchronousWildcard } from "../postgres/wal/slots.js";
import { say, SOURCE } from "../words.js";
import { RAISE_DECODING_MEMORY } from "./decoding-memory.js";

/** An option may have no value. */
export type PluginOptions = Record<string, string | null>;

export interface SlotRequest {
  slot: string;
  /** Transactions before it are passed over. */
  from: Lsn;
  options: PluginOptions;
  /** Statements to run first, one by one, in the same session. */
  setup?: string[];
  nativeFormats?: boolean;
  /** pgoutput is to write in the database's own encoding, and not in UTF-8. */
  unconverted?: boolean;
  /** The longest time between two status messages, in milliseconds. */
  pulse: number;
}

export interface SlotListener {
  /** The position that the slot may be told of. */
  safe(): Lsn;
  /** The bytes are the listener's to change, until it returns. */
  onMessage(bytes: Buffer, position: string): void;
  /** The server has sent every transaction before the position. */
  onKeepalive(position: Lsn, replyWanted: boolean): void;
  onNotice?: ((text: string) => void) | undefined;
  /** Called once, and nothing is called after it. */
  onFailure(error: Error): void;
}

/** How long `finish` waits for the server's goodbye, in milliseconds. */
const FAREWELL = 2000;

/** Reads a slot over the replication protocol. */
export class SlotReader {
  private readonly service: LogicalReplicationService;
  private readonly streaming: Promise<void>;
  private connection: Connection | undefined;
  private stopWatching: (() => void) | undefined;
  private timer: NodeJS.Timeout | undefined;
  private ended = false;

  constructor(
    private readonly source: Server,
    request: SlotRequest,
    private readonly listener: SlotListener,
  ) {
    // With any timeout the library acknowledges what it has merely received, even with `auto` off.
    this.service = new LogicalReplicationService(source.clientConfig("slot", request), {
      acknowledge: { auto: false, timeoutSeconds: 0 },
    });
    this.service.on("error", (error) => this.fail(error));
    this.service.on("heartbeat", (lsn, _, replyWanted) => {
      if (this.ended) return;
      listener.onKeepalive(parseLsn(lsn), replyWanted);
      if (replyWanted) this.acknowledge();
    });
    this.service.on("data", (position: string, bytes: Buffer) => {
      try {
        if (!this.ended) listener.onMessage(bytes, position);
      } catch (error) {
        this.end(asError(error));
      }
    });
    // The library's own plugins turn values into JavaScript ones, which changes them.
    const plugin = {
      name: "bytes",
      options: request.options,
      start: (client: pg.Client) => this.start(client, request),
      parse: (bytes: Buffer) => bytes,
    };
    this.streaming = this.service.subscribe(plugin, request.slot).then(
      () => this.fail(new ConnectionLost("connection-lost", say`The ${SOURCE} ended the replication stream.`)),
      (error: unknown) => this.fail(asError(error)),
    );
  }

  /** Tells the slot of the safe position. With `ask`, the server answers with its own. */
  acknowledge(ask = false): void {
    // The library adds one, which could reach into the next transaction's commit record and so skip it.
    if (!this.ended) void this.service.acknowledge(formatLsn(this.listener.safe() - 1n), ask);
  }

  /** Messages that were read already still arrive. */
  pause(): void {
    this.connection?.socket.pause();
    this.stopWatching?.();
    this.stopWatching = undefined;
  }

  resume(): void {
    if (!this.connection || this.ended) return;
    this.connection.socket.resume();
    this.stopWatching ??= this.source.watchForSilence(this.connection);
  }

  /** Stops once the slot has heard of the safe position. A socket that is closed with bytes unread may lose its last words. */
  async finish(): Promise<void> {
    if (!this.ended && !this.service.isStop()) {
      this.acknowledge();
      this.resume();
      this.ended = true;
      if (this.connection) sendCopyDone(this.connection.client);
      await Promise.race([this.streaming, this.source.sleep(FAREWELL).catch(() => undefined)]);
    }
    this.stop();
  }

  stop(): void {
    this.ended = true;
    clearInterval(this.timer);
    this.stopWatching?.();
    this.connection?.close();
  }

  private async start(client: pg.Client, request: SlotRequest): Promise<void> {
    const { slot, from, options, setup = [], pulse } = request;
    this.connection = await this.source.adopt(client);
    if (this.ended) return this.connection.close();
    await requireNoSynchronousWildcard(this.connection);
    if (!request.unconverted) await this.connection.speak(commonEncoding(this.connection));
    const { connection } = this;
    const first = ["set wal_sender_timeout = '60s'", ...("streaming" in options ? [] : [RAISE_DECODING_MEMORY])];
    await Promise.all([...first, ...setup].map((sql) => connection.run(sql)));
    gatherLargeMessages(connection.socket);
    client.on("notice", ({ message = "" }) => this.ended || this.listener.onNotice?.(message));
    // These keep the server from hanging up while the socket is paused, and give an idle stream a pulse.
    this.timer = setInterval(() => this.acknowledge(true), Math.min(pulse, 15_000, this.source.silence / 4)).unref();
    this.resume();
    const list = Object.entries(options).map(([name, value]) =>
      value === null ? identifier(name) : `${identifier(name)} ${literal(value)}`,
    );
    await client.query(
      `START_REPLICATION SLOT ${identifier(slot)} LOGICAL ${formatLsn(from)} ${list.length > 0 ? `(${list.join(", ")})` : ""}`,
    );
  }

  private fail(error: Error): void {
    const expired = forgetRefusedToken(this.source.address, error);
    this.end(
      expired
        ? new ConnectionLost("connection-lost", say`The ${SOURCE} refused the token: ${error.message}`)
        : classify("source", error),
    );
  }

  private end(error: Error): void {
    if (this.ended) return;
    this.stop();
    this.listener.onFailure(error);
  }
}
