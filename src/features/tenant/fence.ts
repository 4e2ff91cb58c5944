import { Guard } from "../../cutover/fence.js";
import type { Migration } from "../../migration/migration.js";
import { type Lsn, lsnLiteral } from "../../postgres/wal/lsn.js";
import { Differences } from "./differences.js";
import type { Sync } from "./sync.js";
import { writersOf } from "./writers.js";

/** Stops the tenant's writes, and waits for no one else's. */
export class TenantFence extends Guard {
  constructor(
    migration: Migration,
    private readonly sync: Sync,
  ) {
    super(migration, writersOf(sync.levelling));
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
