import type { Connection } from "../connect/connection.js";
import type { Server } from "../connect/server.js";
import { hasCode, SQLSTATE } from "../connect/sqlstate.js";
import { type Lsn, parseLsn } from "./lsn.js";

/** Which branch of its log a server writes. Each promotion of a standby, and each recovery to a point, starts another. */
export interface Timeline {
  id: number;
  /** Where it left each earlier one. */
  forks: Map<number, Lsn>;
}

/** Over the replication protocol, since the SQL functions that tell this much are not open to every role on every service. */
export function readTimeline(server: Server): Promise<Timeline> {
  const read = async (connection: Connection): Promise<Timeline> => {
    const id = Number((await connection.row<{ timeline: number }>("IDENTIFY_SYSTEM")).timeline);
    const history = id === 1 ? "" : await readHistory(connection, id);
    const lines = [...history.matchAll(/^(\d+)\t([\dA-F]+\/[\dA-F]+)/gm)];
    return { id, forks: new Map(lines.map(([, parent, at = ""]) => [Number(parent), parseLsn(at)])) };
  };
  return server.withConnection("slot", read, { replication: true });
}

async function readHistory(connection: Connection, id: number): Promise<string> {
  try {
    return String((await connection.row<{ content: string | Buffer }>(`TIMELINE_HISTORY ${id}`)).content);
  } catch (error) {
    // A server that was restored without its history file knows of no earlier timeline.
    if (hasCode(error, SQLSTATE.undefinedFile)) return "";
    throw error;
  }
}

export function isStandby(connection: Connection): Promise<boolean> {
  return connection.value<boolean>("select pg_is_in_recovery()");
}
