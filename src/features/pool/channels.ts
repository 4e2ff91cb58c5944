import type { Session } from "./session.js";
import { AS_JSON } from "./standing.js";

const LISTENED = `
  select pg_catalog.to_json(array(select pg_catalog.format('listen %I', channel)
                                  from pg_catalog.pg_listening_channels() channel)) as listens`;

/** What a session listens to. The server is asked, since a LISTEN counts only if its transaction commits. */
export class Channels {
  mayHaveChanged = false;
  private listens: string[] = [];

  get any(): boolean {
    return this.listens.length > 0;
  }

  async readFrom(session: Session): Promise<void> {
    if (session.inTransaction) return;
    const { rows } = await session.client.query<{ listens: string[] }>({ text: LISTENED, types: AS_JSON });
    this.listens = rows[0]?.listens ?? [];
    this.mayHaveChanged = false;
  }

  async listenOn(session: Session): Promise<void> {
    if (this.any) await session.send((client) => client.query(this.listens.join("; ")));
  }
}
