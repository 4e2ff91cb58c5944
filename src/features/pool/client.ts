import { EventEmitter } from "node:events";
import pg from "pg";
import { answer, type Callback, isSubmittable, type Queries, readQuery } from "./calls.js";
import type { MovingSession } from "./moving-session.js";
import type { Status } from "./session.js";

/** A `pg.PoolClient` that follows the switch. */
export interface SwitchingClient extends pg.PoolClient {
  query: Queries;
}

/** These are read from the connection that it has at the moment. Libraries cancel a statement by the last three. */
const PROPERTIES = [
  ...["host", "port", "database", "user", "password", "ssl", "pipeline", "connection"],
  ...["connectionParameters", "processID", "secretKey"],
];

export function clientOf(session: MovingSession): SwitchingClient {
  return new Client(session) as unknown as SwitchingClient;
}

/** Gives a session the methods of `pg`'s client. */
class Client extends EventEmitter {
  static {
    // It does not extend that class, whose constructor makes a socket.
    Object.setPrototypeOf(this.prototype, pg.Client.prototype);
    for (const name of PROPERTIES)
      Object.defineProperty(this.prototype, name, {
        get(this: Client): unknown {
          return Reflect.get(this.session.latest, name);
        },
      });
  }

  /** With `true` or an error, the connection is closed. So is one that is still in a transaction. */
  readonly release = (destroy?: boolean | Error): void => this.session.release(destroy);

  declare private readonly session: MovingSession;

  constructor(session: MovingSession) {
    super();
    // Not enumerable, or to log a client would log the connection strings.
    Object.defineProperty(this, "session", { value: session });
    session.holder = this;
  }

  query(...words: unknown[]): unknown {
    const { query, callback } = readQuery(words);
    if (!isSubmittable(query)) return answer(this.session.query(query), callback, null);
    this.session.submit(query, callback);
    return query;
  }

  connect(callback?: Callback<never>): Promise<never> | undefined {
    return answer(Promise.reject(new Error("Client has already been connected. You cannot reuse a client.")), callback);
  }

  end(callback?: Callback<void>): Promise<void> | undefined {
    return answer(this.session.end(), callback);
  }

  getTransactionStatus(): Status {
    return this.session.status;
  }

  setTypeParser(...words: Parameters<pg.Client["setTypeParser"]>): void {
    this.session.configure((client) => client.setTypeParser(...words));
  }

  getTypeParser(...words: Parameters<pg.Client["getTypeParser"]>): unknown {
    return this.session.latest.getTypeParser(...words);
  }
}
