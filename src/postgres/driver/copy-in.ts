import { from as copyFrom } from "pg-copy-streams";
import type { Connection } from "../connect/connection.js";
import { atHome } from "../sql/home.js";
import { withinMessageLimit } from "./script.js";

export type Write = (bytes: Buffer[]) => Promise<void>;

/**
 * Runs SQL that holds one `COPY … FROM STDIN`, feeds it what `produce` writes, and returns the server's count of rows.
 * If `produce` fails, the connection is closed, so that a cut stream can never be committed.
 */
export function copyIn(
  connection: Connection,
  sql: string,
  produce: (write: Write) => Promise<void>,
  encoding = connection.encoding,
): Promise<number> {
  return connection.speaking(encoding, () => feed(connection, atHome(sql, connection.home), produce));
}

function feed(connection: Connection, sql: string, produce: (write: Write) => Promise<void>): Promise<number> {
  return connection.exclusive(async () => {
    const stream = connection.client.query(copyFrom(sql, { autoDestroy: false }));
    let failure: Error | undefined;
    let reject: ((error: Error) => void) | undefined;
    stream.on("error", (error) => reject?.((failure ??= error)) ?? (failure ??= error));
    const until = (start: (done: () => void) => void): Promise<void> =>
      connection.watch(
        new Promise((resolve, rejectThis) => {
          reject = rejectThis;
          if (failure) rejectThis(failure);
          else start(() => resolve());
        }),
      );

    try {
      await produce(async (pieces) => {
        for (const bytes of pieces.flatMap(withinMessageLimit)) await until((done) => stream.write(bytes, done));
      });
    } catch (error) {
      if (!failure) connection.close();
      throw error;
    }
    await until((done) => stream.end(done));
    return stream.rowCount;
  });
}
