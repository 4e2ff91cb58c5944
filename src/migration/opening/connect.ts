import type { Connection } from "../../postgres/connect/connection.js";
import { Server } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import type { Invocation } from "../migration.js";

export function openServer({ addresses, plan, emit }: Invocation, side: Side): Server {
  const server = new Server(side, addresses[side], plan.wait.silence);
  server.courtesy = {
    patience: plan.wait.transactions,
    onGivingWay: (message) => emit({ type: "note", code: "gave-way", message }),
  };
  return server;
}

/** Runs work that needs only one side, on a connection of its own. */
export async function withSide<Result>(
  invocation: Invocation,
  side: Side,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const server = openServer(invocation, side);
  try {
    const connection = await server.connect("main");
    await server.endStrays(connection);
    return await work(connection);
  } finally {
    server.close();
  }
}
