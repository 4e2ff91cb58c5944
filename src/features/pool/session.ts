import pg from "pg";
import { type Messages, messagesOf } from "../../postgres/driver/client.js";
import type { Side } from "./router.js";

export type Send = (client: pg.PoolClient) => Promise<pg.QueryResult>;

/** Who is told what the server says unasked. */
export interface Hearer {
  notice: (notice: unknown) => void;
  notification: (notification: pg.Notification) => void;
  error: (error: Error) => void;
}

export type Status = ReturnType<pg.Client["getTransactionStatus"]>;

const TERMINATED = "57P01";

/** One connection, for as long as it is out of its pool. */
export class Session {
  /** The server or the network has ended it. */
  lost = false;
  /**
   * The `performance.now()` at which it was sent the first statement that may have committed with no word of that. Later
   * failures, as of the ROLLBACK that a library sends next, do not make that any surer.
   */
  doubtedSince: number = Infinity;
  /** It may still be at work on a statement, as after a `query_timeout`. */
  private spoiled = false;
  private readonly onError = (error: Error): void => {
    if (!this.lost) this.hearer.error(error);
    this.lost = true;
  };
  /** As the server last told it. An older `pg` does not keep that. */
  private told: Status = "I";
  private readonly onReady = ({ status }: { status: string }): void => void (this.told = status as Status);
  private readonly connection: Messages | undefined;

  constructor(
    readonly client: pg.PoolClient,
    readonly side: Side,
    /** How often the side had changed when it was opened. */
    readonly switches: number,
    private readonly hearer: Hearer,
  ) {
    client.on("error", this.onError).on("notice", hearer.notice).on("notification", hearer.notification);
    this.connection = messagesOf(client)?.on("readyForQuery", this.onReady);
  }

  get status(): Status {
    return this.connection ? this.told : this.client.getTransactionStatus();
  }

  get inTransaction(): boolean {
    return this.status !== "I";
  }

  /** `commits`: the statement may end a transaction that is open. */
  async send(send: Send, commits = false): Promise<pg.QueryResult> {
    const sentAt = performance.now();
    const mayCommit = !this.lost && (commits || !this.inTransaction);
    const { connection } = this;
    let completed = connection === undefined;
    const onComplete = (): void => void (completed = true);
    connection?.once("commandComplete", onComplete);
    try {
      return await send(this.client);
    } catch (error) {
      const { code, severity } = error as pg.DatabaseError;
      // pg reports an error before it hears whether a transaction is still open, or the session is.
      if (severity === undefined) this.spoiled = true;
      else await this.client.query("").catch(this.onError);
      // A server that commits a statement says that it is complete before it says anything else.
      const isUndone = code === TERMINATED ? !completed : !this.lost && !this.spoiled;
      if (mayCommit && !isUndone) this.doubtedSince = Math.min(this.doubtedSince, sentAt);
      throw error;
    } finally {
      connection?.off("commandComplete", onComplete);
    }
  }

  release(destroy?: boolean | Error): void {
    const closing = destroy || this.lost || this.spoiled || this.inTransaction || undefined;
    this.client
      .off("error", this.onError)
      .off("notice", this.hearer.notice)
      .off("notification", this.hearer.notification);
    this.connection?.off("readyForQuery", this.onReady);
    this.client.release(closing);
  }
}
