import { ConnectionLost } from "../../errors.js";
import { type Eviction, LockWatch } from "../locks/lock-watch.js";
import type { Connection } from "./connection.js";
import { Patience } from "./patience.js";
import type { Server } from "./server.js";
import { SnapshotGone } from "./sqlstate.js";

export interface Servers {
  source: Server;
  target: Server;
}

/** A connection to each side. */
export interface Sides {
  source: Connection;
  target: Connection;
}

export interface Member {
  /** There are more members than jobs, and this one should return. */
  dismissed: () => boolean;
  /** Names the work that it takes up next, as in `copy public.orders`. */
  begins: (work: string) => void;
}

interface Workers {
  purpose: string;
  jobs: number | (() => number);
}

/** So many log in at a time. Processes that start together then see each other's connections before they have too many. */
const JOINING = 4;

type Work = (sides: Sides, member: Member) => Promise<void>;

/**
 * Runs `work` several times at once, each with its own connections. The first failure stops them all. If `jobs` grows,
 * more join. A member that the lock watch finds in the application's way loses its connections, and starts over on new ones.
 */
export function withWorkers(servers: Servers, workers: Workers, work: Work): Promise<void> {
  return LockWatch.during([servers.source, servers.target], workers.purpose, (lockWatches) =>
    runWorkers(servers, workers, lockWatches, work),
  );
}

async function runWorkers(
  servers: Servers,
  { purpose, jobs }: Workers,
  lockWatches: LockWatch[],
  work: Work,
): Promise<void> {
  const wanted = typeof jobs === "number" ? (): number => jobs : jobs;
  const patience = new Patience(servers.source);
  const open = new Set<Connection>();
  const members = new Map<number, Promise<void>>();
  const errors: unknown[] = [];
  const joining = new Set<Member>();
  let over = false;

  /** Returns the eviction that cut it short, if one did. */
  const attempt = async (member: Member): Promise<Eviction | undefined> => {
    const own: Connection[] = [];
    const connect = async (server: Server): Promise<Connection> => {
      const connection = await server.connect(purpose);
      if (errors.length > 0) connection.close();
      open.add(connection);
      own.push(connection);
      for (const lockWatch of lockWatches) lockWatch.closeWhenEvicted(connection);
      return connection;
    };
    try {
      joining.add(member);
      const [source, target] = await Promise.all([connect(servers.source), connect(servers.target)]);
      joining.delete(member);
      await work({ source, target }, member);
      return undefined;
    } catch (error) {
      if (!(error instanceof ConnectionLost) || error instanceof SnapshotGone || errors.length > 0) throw error;
      const eviction = await LockWatch.evictionAmong(lockWatches, ({ pid }, side) =>
        own.some((connection) => connection.side === side && connection.pid === pid),
      );
      if (!eviction) throw error;
      return eviction;
    } finally {
      for (const connection of own) {
        connection.close();
        open.delete(connection);
      }
    }
  };
  const serve = async (place: number): Promise<void> => {
    let dismissed = false;
    let inHand: string | undefined;
    const member: Member = {
      dismissed: () => (dismissed = place >= wanted()),
      begins: (next) => {
        if (inHand !== undefined) patience.finished(inHand);
        inHand = next;
      },
    };
    try {
      for (let eviction; (eviction = await attempt(member)); inHand = undefined)
        await patience.gaveWay(inHand ?? "read a table", eviction);
    } catch (error) {
      errors.push(error);
      open.forEach((connection) => connection.close());
    }
    over ||= !dismissed;
    members.delete(place);
  };
  const hire = (): void => {
    for (let place = 0; !over && place < wanted() && joining.size < JOINING; place++)
      if (!members.has(place)) members.set(place, serve(place));
  };

  hire();
  const hiring = setInterval(hire, 100);
  while (members.size > 0) await Promise.all(members.values());
  clearInterval(hiring);
  if (errors.length > 0) throw errors[0];
}

/** Does one piece of work on connections that give way. `work` must be fit to run again after it was cut short. */
export async function givingWay<Result>(
  servers: Servers,
  { purpose, name }: { purpose: "reader" | "verify"; name: string },
  work: (sides: Sides) => Promise<Result>,
): Promise<Result> {
  let result: Result | undefined;
  await withWorkers(servers, { purpose, jobs: 1 }, async (sides, { begins }) => {
    begins(name);
    result = await work(sides);
  });
  return result as Result;
}

/** A command's own two connections, and the servers to which it can open more. */
export interface Connected extends Sides {
  servers: Servers;
}

/** Runs work that reads the application's tables, on whichever connections suit the moment. */
export type ReadTables = <Result>(name: string, work: (sides: Sides) => Promise<Result>) => Promise<Result>;

/** Tells other hosts which standby these read from, if any. */
export function standbyOf({ source }: Servers): string | null {
  return source.name === "standby" ? source.started : null;
}
