import { EventEmitter, once } from "node:events";
import { asError, ConnectionLost } from "../../errors.js";
import type { Connection } from "../connect/connection.js";
import { backendName, type Server } from "../connect/server.js";
import type { ServerName, Side } from "../connect/sqlstate.js";
import { arrayLiteral, literal } from "../sql/identifiers.js";

/**
 * The purposes of the connections that hold a lock on the application's tables, or a snapshot, for longer than a moment.
 * `CREATE INDEX CONCURRENTLY` waits for every older snapshot in its database, whichever tables that has read.
 */
const GIVE_WAY: Record<ServerName, string[]> = {
  source: ["worker", "verify", "reader", "pg_dump", "snapshot", "backlog"],
  standby: ["worker", "verify", "reader", "pg_dump"],
  target: ["verify", "snapshot"],
  subscriber: [],
};

/** Between two looks, in seconds. */
const INTERVAL = 0.025;
/** The report comes on another socket than the end of the backend does, and may be this many milliseconds later. */
const REPORT_DELAY = 500;

/** A backend of ours that was ended, and the one that was waiting for it. */
export interface Eviction {
  pid: number;
  name: string;
  waiter: { pid: number; name: string };
}

type Matches = (eviction: Eviction, side: Side) => boolean;

/** Work was cut short, because the application was waiting for one of its connections. */
export class Evicted extends ConnectionLost {
  constructor(readonly eviction: Eviction) {
    super("gave-way", `The application (${describeWaiter(eviction)}) was waiting for a snapshot.`);
  }
}

export function describeWaiter({ waiter }: Eviction): string {
  return `pid ${waiter.pid}${waiter.name && `, ${waiter.name}`}`;
}

const posted = new WeakMap<Server, LockWatch>();

/** Ends each backend of this process that another session is waiting for. There is one for each server. */
export class LockWatch {
  private users = 0;
  private readonly evictions = new Map<number, Eviction>();
  private readonly reports = new EventEmitter().setMaxListeners(0);
  private readonly connected: Promise<Connection>;

  private constructor(private readonly server: Server) {
    this.connected = server.connect("lockWatch");
    void this.keepWatch();
  }

  /** Runs `work` while connections of this purpose are watched, on those of the servers where they give way. */
  static async during<Result>(
    servers: Server[],
    purpose: string,
    work: (lockWatches: LockWatch[]) => Promise<Result>,
  ): Promise<Result> {
    const lockWatches = servers
      .filter(({ name }) => GIVE_WAY[name].includes(purpose))
      .map((server) => {
        const lockWatch = posted.get(server) ?? new LockWatch(server);
        posted.set(server, lockWatch);
        lockWatch.users++;
        return lockWatch;
      });
    try {
      await Promise.all(lockWatches.map(({ connected }) => connected));
      return await work(lockWatches);
    } finally {
      for (const lockWatch of lockWatches) lockWatch.users--;
    }
  }

  /** The same, for work that cannot go on without those connections. It throws `Evicted` if it has lost one that way. */
  static evicting<Result>(servers: Server[], purpose: string, work: () => Promise<Result>): Promise<Result> {
    return LockWatch.during(servers, purpose, (lockWatches) =>
      work().catch(async (error: unknown) => {
        if (!(error instanceof ConnectionLost) || error instanceof Evicted) throw error;
        const eviction = await LockWatch.evictionAmong(lockWatches, ({ name }) => name === backendName(purpose));
        throw eviction ? new Evicted(eviction) : error;
      }),
    );
  }

  /** As `evictionOf`, from whichever of them reports it first. */
  static evictionAmong(lockWatches: LockWatch[], matches: Matches): Promise<Eviction | undefined> {
    const reported = async (lockWatch: LockWatch): Promise<Eviction> =>
      (await lockWatch.evictionOf(matches)) ?? Promise.reject(new Error("not evicted"));
    return Promise.any(lockWatches.map(reported)).catch(() => undefined);
  }

  /** Closes a connection once its backend is ended. A slow reader would first work through all that was on the way. */
  closeWhenEvicted(connection: Connection): void {
    if (connection.side !== this.server.side) return;
    const close = (): void => void (this.evictions.has(connection.pid) && connection.close());
    this.reports.on("eviction", close);
    connection.socket.once("close", () => this.reports.off("eviction", close));
  }

  /** For a backend that was lost: its eviction, if that is why. */
  async evictionOf(matches: Matches): Promise<Eviction | undefined> {
    // Node 20 lets a garbage collection take an `AbortSignal.timeout` that only `any` refers to. A timer holds this one.
    const late = new AbortController();
    setTimeout(() => late.abort(), REPORT_DELAY).unref();
    const signal = AbortSignal.any([late.signal, this.server.signal]);
    do {
      const found = [...this.evictions.values()].find((eviction) => matches(eviction, this.server.side));
      if (!found) continue;
      this.evictions.delete(found.pid);
      return found;
    } while (await once(this.reports, "eviction", { signal }).catch(() => false));
    return undefined;
  }

  private async keepWatch(): Promise<void> {
    let connection: Connection | undefined;
    try {
      connection = await this.connected;
      connection.client.on("notice", ({ message = "", hint }) => {
        if (hint !== "rcdml eviction") return;
        const eviction = JSON.parse(message) as Eviction;
        this.evictions.set(eviction.pid, eviction);
        this.reports.emit("eviction");
      });
      // A backend may be ended by the role that logged in, and not by one that it has set.
      await connection.run("set role none");
      const names = GIVE_WAY[this.server.name].map((purpose) => backendName(purpose));
      const inTheWay =
        this.server.name === "standby"
          ? IN_THE_WAY_OF_REPLAY
          : inTheWayOfSessions(backendName("%"), this.server.version);
      while (this.users > 0) await connection.run(watching(names, inTheWay));
    } catch (error) {
      // Nothing may go on holding locks unwatched.
      if (connection && this.users > 0) this.server.close(asError(error));
    } finally {
      posted.delete(this.server);
      connection?.close();
    }
  }
}

/**
 * It avoids `pg_locks`, which copies the whole lock table. A plain role cannot see what another role's backend waits for, but
 * it can see that one is inside a statement or has written, and ask who blocks it. A statement that runs CONCURRENTLY shows
 * neither sign while it waits. So `pg_locks` is read, at every other look, while the catalog shows that one is half done.
 */
function inTheWayOfSessions(ownNames: string, version: number): string {
  const detaching = version >= 14_00_00 ? "or exists (select from pg_inherits where inhdetachpending)" : "";
  return `
    with unseen as materialized (
      select pid from pg_locks
      where locktype = 'virtualxid' and not granted
        and case when looks % 2 = 0 and exists (select from backends where hidden)
                 then exists (select from pg_index where not indisvalid) ${detaching} end
    ),
    waiters as materialized (
      select *, pg_blocking_pids(pid) as blockers from backends
      where (may_wait or pid in (table unseen)) and name not like ${literal(ownNames)}
    )
    select distinct on (ours.pid) ours.pid, ours.name, json_build_object('pid', waiters.pid, 'name', waiters.name) as waiter
    from ours join waiters on ours.pid = any (blockers)`;
}

/** On a standby, only replay takes a lock that a reader is in the way of, and `pg_blocking_pids` does not know that process. */
const IN_THE_WAY_OF_REPLAY = `
  with locks as materialized (select pid, relation, granted, mode from pg_locks where database = here)
  select distinct on (ours.pid) ours.pid, ours.name, json_build_object('pid', wanted.pid, 'name', 'replayed on the standby') as waiter
  from ours join locks held on held.pid = ours.pid and held.granted
  join locks wanted on wanted.relation = held.relation and not wanted.granted and wanted.mode = 'AccessExclusiveLock'`;

/**
 * The loop runs on the server, so it is as quick from far away, and goes on while this process is busy or suspended. It
 * returns when there is nobody to watch: a new backend needs more round trips to get a lock than the next loop does to start.
 *
 * A cancel would not do: a backend ignores it between statements, and while it waits for us to take its rows.
 */
function watching(names: string[], inTheWay: string): string {
  const loop = `
    declare
      here oid := (select oid from pg_database where datname = current_database());
      looks int8 := 0;
      watched boolean;
      evictions json[];
      eviction json;
    begin
      loop
        with
        backends as materialized (
          select pid, application_name as name, backend_type is null as hidden,
                 coalesce(wait_event_type = 'Lock', backend_xid is not null or backend_xmin is not null) as may_wait
          from pg_stat_get_activity(null) where datid = here
        ),
        ours as materialized (select * from backends where name = any (${arrayLiteral(names)}::text[])),
        in_the_way as materialized (${inTheWay})
        select exists (table ours), array(select to_json(in_the_way) from in_the_way where pg_terminate_backend(pid))
        into watched, evictions;

        foreach eviction in array evictions loop
          raise info using message = eviction, hint = 'rcdml eviction';
        end loop;
        looks := looks + 1;
        exit when not watched and looks > 4;
        perform pg_sleep(${INTERVAL});
        -- Gives the next look a fresh list of backends, and holds back neither vacuum nor an index build.
        commit;
      end loop;
    end`;
  return `do ${literal(loop)}`;
}
