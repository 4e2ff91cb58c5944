import type { Connection } from "./connection.js";
import type { Server } from "./server.js";

export interface Servers {
  source: Server;
  target: Server;
}

/** A connection to each side. */
export interface Sides {
  source: Connection;
  target: Connection;
}

/** Runs `work` several times at once, each with its own connections. The first failure stops them all. */
export async function withCrew(
  servers: Servers,
  { purpose, jobs }: { purpose: string; jobs: number },
  work: (sides: Sides) => Promise<void>,
): Promise<void> {
  const open = new Set<Connection>();
  const errors: unknown[] = [];
  const connect = async (server: Server): Promise<Connection> => {
    const connection = await server.connect(purpose);
    if (errors.length > 0) connection.close();
    open.add(connection);
    return connection;
  };
  const closeAll = (): void => open.forEach((connection) => connection.close());

  await Promise.all(
    Array.from({ length: jobs }, async () => {
      try {
        const [source, target] = await Promise.all([connect(servers.source), connect(servers.target)]);
        await work({ source, target });
      } catch (error) {
        errors.push(error);
        closeAll();
      }
    }),
  );
  closeAll();
  if (errors.length > 0) throw errors[0];
}
