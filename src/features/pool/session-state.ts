import type { Send, Session } from "./session.js";
import type { Nature } from "./statements.js";

/** A session that has made more settings than this is not given them again. */
const MOST_SETTINGS = 100;

const HELD = `
  select from pg_catalog.pg_locks where locktype = 'advisory' and pid = pg_catalog.pg_backend_pid()
  union all select from pg_catalog.pg_prepared_statements where from_sql
  union all select from pg_catalog.pg_cursors where is_holdable
  union all select from pg_catalog.pg_depend
            where refclassid = 'pg_catalog.pg_namespace'::regclass and refobjid = pg_catalog.pg_my_temp_schema()
  limit 1`;

/** What a session's statements have left in it. */
export class SessionState {
  /** Those that can be made again in another. */
  readonly settings: Send[] = [];
  /** It is tied for good. */
  isPinned = false;
  private mayHold = false;
  private hasSetInTransaction = false;

  /** It may have something that another session could not be given. */
  get isTied(): boolean {
    return this.isPinned || this.mayHold;
  }

  /** For a statement that is about to be sent, since one that fails may have committed too. */
  expect({ commits }: Nature): void {
    this.isPinned ||= this.hasSetInTransaction && commits;
  }

  /** For one that has succeeded. `again` sends it again, if that can be done outside a transaction. */
  record(nature: Nature, again: Send | undefined, inTransaction: boolean): void {
    this.mayHold ||= nature.holds;
    this.hasSetInTransaction &&= inTransaction;
    if (nature.onlySets && again && this.settings.length < MOST_SETTINGS) this.settings.push(again);
    else if (inTransaction && !nature.commits) this.hasSetInTransaction ||= nature.sets;
    else this.isPinned ||= nature.sets;
  }

  /** Asks whether it still holds what it took. That is left until it matters, since pg_locks is costly to read. */
  async review(session: Session | undefined): Promise<void> {
    if (!this.mayHold || !session) return;
    this.mayHold = (await session.client.query(HELD).catch(() => undefined))?.rowCount !== 0;
  }
}
