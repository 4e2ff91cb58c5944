import { ConnectionLost } from "../../errors.js";
import { nameOf, say } from "../../words.js";
import type { Connection } from "./connection.js";

interface Watcher {
  /** Whether the backend with this process id is working or waiting for a lock, asked over a new connection. */
  isBusy: (pid: number) => Promise<boolean>;
  onSilent: () => void;
}

/** With `track_activities` off, the state is always `disabled`. */
export const IS_BUSY = `
  select exists (
    select from pg_stat_activity
    where pid = $1 and state in ('active', 'disabled') and wait_event_type is distinct from 'Client'
  )`;

/**
 * A statement may rightly say nothing for hours, and TCP keepalives are answered by any proxy on the way. So when no
 * byte has moved for a while, the server is asked. If twice in a row it does not answer, or its backend is itself waiting
 * for us, the connection is dead. Returns the function that stops watching.
 */
export function watchForSilence(connection: Connection, silence: number, { isBusy, onSilent }: Watcher): () => void {
  const { socket } = connection;
  const traffic = (): number => socket.bytesRead + socket.bytesWritten - socket.writableLength;
  let [last, strikes, stopped] = [traffic(), 0, false];

  const look = async (): Promise<void> => {
    const alive = traffic() !== last || (await isBusy(connection.pid).catch(() => false)) || traffic() !== last;
    if (stopped) return;
    [last, strikes] = [traffic(), alive ? 0 : strikes + 1];
    if (strikes < 2) return void timer.refresh();
    onSilent();
    connection.close(
      new ConnectionLost("connection-lost", say`The connection to the ${nameOf(connection.name)} has gone silent.`),
    );
  };
  const timer = setTimeout(() => void look(), silence / 2).unref();
  return () => {
    stopped = true;
    clearTimeout(timer);
  };
}
