import type { Socket } from "node:net";
import type pg from "pg";

/** What a client has, and its manual leaves out. `rcdml/pg` has this file in its bundle, so it may load no package. */
type Insides = pg.Client & {
  processID: number;
  readyForQuery: boolean;
  connection: { endCopyFrom(): void };
};

export function socketOf(client: pg.Client): Socket {
  return client.connection.stream as Socket;
}

/** Takes what the server sends away from `pg`, and returns the function with which `pg` has been reading it. */
export function divert(socket: Socket): (bytes: Buffer) => void {
  const [read] = socket.listeners("data");
  socket.removeAllListeners("data");
  return read as (bytes: Buffer) => void;
}

export function announcedPid(client: pg.Client): number {
  return (client as Insides).processID;
}

export function isIdle(client: pg.Client): boolean {
  return (client as Insides).readyForQuery;
}

/** `pg` offers this only as an option of a new client, and a streamed COPY needs it off. */
export function setPipelining(client: pg.Client, pipeline: boolean): void {
  Object.assign(client, { pipeline });
}

/** By the extended protocol, even without parameters. */
export function queryExtended(client: pg.Client, text: string): Promise<pg.QueryResult> {
  const query = { text, queryMode: "extended" };
  return client.query(query);
}

/** Asks the server to end a replication stream. */
export function sendCopyDone(client: pg.Client): void {
  (client as Insides).connection.endCopyFrom();
}

/** The server's messages, as they arrive. pg-native has none to listen to. */
export function messagesOf(client: pg.ClientBase): Messages | undefined {
  return (client as Partial<pg.Client>).connection;
}

export type Messages = Record<
  "on" | "once" | "off",
  (message: "readyForQuery" | "commandComplete", listener: (message: { status: string }) => void) => Messages
>;

/** As `pg` fails a cursor or a stream that it cannot send. */
export function failUnsent(cursor: pg.Submittable, error: unknown): void {
  (cursor as pg.Submittable & { handleError(error: unknown): void }).handleError(error);
}
