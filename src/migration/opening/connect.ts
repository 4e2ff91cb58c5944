import type { Connection } from "../../postgres/connect/connection.js";
import { Server } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Invocation } from "../migration.js";
import { type Door, locate } from "./locate.js";

export function openServer({ addresses, plan, emit }: Invocation, side: Side): Server {
  const server = new Server(side, addresses[side], plan.wait.silence);
  server.courtesy = {
    patience: plan.wait.transactions,
    onGivingWay: (message) => emit({ type: "note", code: "gave-way", message }),
  };
  return server;
}

/** For a command that has only one of the two databases. */
export async function locateAlone(invocation: Invocation, side: Side, door: Door): Promise<void> {
  await locate({ ...invocation, database: invocation.addresses.source.dbname }, { [side]: door }, { removing: true });
}

/** Runs work that needs only one side, on a connection of its own. `beside`: this process has others there that are in use. */
export async function withSide<Result>(
  invocation: Invocation,
  side: Side,
  work: (connection: Connection) => Promise<Result>,
  { beside = false } = {},
): Promise<Result> {
  const server = openServer(invocation, side);
  try {
    const connection = await server.connect("main");
    if (!beside) await server.endStrays(connection);
    await locateAlone(invocation, side, { server, connection });
    return await work(connection);
  } finally {
    server.close();
  }
}
