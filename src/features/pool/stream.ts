import type { EventEmitter } from "node:events";
import pg from "pg";
import { failUnsent } from "../../postgres/driver/client.js";
import { type Callback, fieldsOf, type Statement } from "./calls.js";

type Method = (...words: unknown[]) => unknown;

/** What `pg` calls on a submittable, and what its best known ones have. */
type Submittable = pg.Submittable &
  Record<"handleError" | "handleReadyForQuery", Method> &
  Partial<Record<"read" | "close", Method>> & {
    text?: string;
    state?: string;
    callback?: Callback<pg.QueryResult> | undefined;
    /** pg-query-stream's. */
    cursor?: Submittable;
    _rowMode?: string;
  };

/** A cursor, a COPY stream or a `pg.Query`: an object that `pg` hands the server's messages as they come. */
export class Stream {
  readonly text: string;
  private readonly given: Submittable;
  private isSent = false;
  private begin!: () => void;

  constructor(submittable: pg.Submittable, callback: Callback<pg.QueryResult> | undefined) {
    const given = (this.given = submittable as Submittable);
    if (callback) given.callback ??= callback;
    const cursor = given.cursor ?? given;
    this.text = typeof cursor.text === "string" ? cursor.text : "";
    const begun = new Promise<void>((resolve) => (this.begin = resolve));
    // To close a pg-cursor that has not been sent does nothing, and it would then keep the connection for ever.
    for (const name of ["read", "close"] as const) {
      const method = cursor.state === "initialized" && cursor[name]?.bind(cursor);
      if (method) cursor[name] = (...words): unknown => begun.then(() => method(...words));
    }
  }

  /** A `pg.Query` that nobody reads row by row is a statement like any other, and so can be sent again. */
  get statement(): Statement | undefined {
    const { given } = this;
    if (Object.getPrototypeOf(given) !== pg.Query.prototype || this.events.listenerCount("row") > 0) return undefined;
    return { ...fieldsOf(given), rowMode: given._rowMode } as Statement;
  }

  /** Ends when the server has done with it. `onError` comes before its owner hears of one. */
  send(client: pg.PoolClient, onError: (error: unknown) => void): Promise<pg.QueryResult> {
    return new Promise((resolve, reject) => {
      this.before("submit", this.begin);
      this.before("handleReadyForQuery", () => resolve({} as pg.QueryResult));
      this.before("handleError", (error) => {
        onError(error);
        this.begin();
        reject(error);
      });
      client.query(this.given);
      this.isSent = true;
    });
  }

  /** Tells its owner the outcome, unless `pg` has. That is outside the promise, as for a callback. */
  finish(outcome: Promise<pg.QueryResult>): void {
    const tell = (work: () => void): void => void (this.isSent || process.nextTick(work));
    outcome.then(
      (result) =>
        tell(() => {
          this.given.callback?.(null, result);
          this.events.emit("end", result);
        }),
      (error: unknown) =>
        tell(() => {
          this.begin();
          failUnsent(this.given, error);
        }),
    );
  }

  private get events(): EventEmitter {
    return this.given as unknown as EventEmitter;
  }

  private before(name: "submit" | "handleError" | "handleReadyForQuery", hear: (error: Error) => void): void {
    const method = (this.given[name] as Method).bind(this.given);
    this.given[name] = (...words: unknown[]): unknown => {
      hear(words[0] as Error);
      return method(...words);
    };
  }
}
