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

/**
 * Runs `work` several times at once, each with its own connections. The first failure stops them all. If `jobs` grows,
 * more join; if it shrinks, the surplus find themselves `dismissed`, and should return.
 */
export async function withCrew(
  servers: Servers,
  { purpose, jobs }: { purpose: string; jobs: number | (() => number) },
  work: (sides: Sides, dismissed: () => boolean) => Promise<void>,
): Promise<void> {
  const wanted = typeof jobs === "number" ? (): number => jobs : jobs;
  const open = new Set<Connection>();
  const members = new Map<number, Promise<void>>();
  const errors: unknown[] = [];
  let over = false;

  const serve = async (place: number): Promise<void> => {
    const own: Connection[] = [];
    let dismissed = false;
    const connect = async (server: Server): Promise<Connection> => {
      const connection = await server.connect(purpose);
      if (errors.length > 0) connection.close();
      open.add(connection);
      own.push(connection);
      return connection;
    };
    try {
      const [source, target] = await Promise.all([connect(servers.source), connect(servers.target)]);
      await work({ source, target }, () => (dismissed = place >= wanted()));
    } catch (error) {
      errors.push(error);
      open.forEach((connection) => connection.close());
    }
    own.forEach((connection) => connection.close());
    over ||= !dismissed;
    members.delete(place);
  };
  const hire = (): void => {
    for (let place = 0; !over && place < wanted(); place++) if (!members.has(place)) members.set(place, serve(place));
  };

  hire();
  const hiring = setInterval(hire, 100);
  while (members.size > 0) await Promise.all(members.values());
  clearInterval(hiring);
  if (errors.length > 0) throw errors[0];
}
