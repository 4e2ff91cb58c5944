import { Guard } from "../../cutover/fence.js";
import type { Writable } from "../../freeze/writers.js";
import type { Migration } from "../../migration/migration.js";
import { arrayLiteral } from "../../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../../postgres/wal/lsn.js";
import { oidsOf } from "../../state/tables.js";
import { Differences } from "./differences.js";
import type { Sync } from "./sync.js";
import { WRITERS } from "./triggers.js";

/** Stops the tenant's writes, and waits for no one else's. */
export class TenantFence extends Guard {
  constructor(
    migration: Migration,
    private readonly sync: Sync,
  ) {
    super(migration, writersOf(sync));
  }

  override async install(): Promise<void> {
    this.migration.step("downtime.guard");
    await this.sync.levelling.level();
  }

  /** Other tenants go on writing, so the changes are there to be looked at. */
  protected override async findWritten(position: Lsn): Promise<string[]> {
    const { source, target, intake } = this.migration;
    const survey = this.sync.levelling.last?.survey ?? (await this.sync.levelling.level());
    await intake.reach(position);
    const differences = new Differences({ ...survey, source, target }, survey.layout.owned);
    const found = await differences.find(`lsn < ${lsnLiteral(position)}`, []);
    return found.map(({ node }) => node.table.label);
  }
}

/**
 * Whoever has passed the guard with a row of the tenant's holds a lock on `WRITERS`, and has written. Once a row has entered the tenant, the guard
 * may have taken its children for another's, in any transaction that was open then and has written such a table, or keeps its snapshot.
 */
export function writersOf(sync: Sync): Writable {
  const hasWritten =
    "held.virtualtransaction in (select virtualtransaction from pg_locks where locktype = 'transactionid')";
  const isHere = "held.database = (select oid from pg_database where datname = current_database())";
  const unaware = (horizon: number): string => {
    const children = (sync.levelling.last?.survey.layout.owned ?? []).flatMap(({ deciding, leaves }) =>
      deciding.length > 0 ? leaves : [],
    );
    const olderBy = (id: string): string => `held.pid in (
      select pid from pg_stat_activity
      where datname = current_database() and usesysid is not null and application_name !~ '^rcdml ' and age(${id}) > age('${horizon}'::xid))`;
    return `
      or ${isHere} and held.relation = any (${arrayLiteral(oidsOf(children))}::oid[]) and held.mode = 'RowExclusiveLock' and (held.pid is null or ${olderBy("backend_xid")})
      or held.locktype = 'virtualxid' and ${olderBy("backend_xmin")}`;
  };
  return {
    moving: [],
    staying: [],
    only: () =>
      `${isHere} and held.relation = to_regclass('${WRITERS}') and held.mode = 'RowExclusiveLock' and ${hasWritten} ${sync.horizon === null ? "" : unaware(sync.horizon)}`,
  };
}
