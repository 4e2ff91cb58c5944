import { surveyStaging } from "../apply/survey.js";
import { CUT_OVER, Difference, Refusal, SchemaChanged } from "../errors.js";
import { readFreeze } from "../freeze/freeze-state.js";
import { installGuards, unguarded } from "../freeze/guard.js";
import { afterWriters, type Writable } from "../freeze/writers.js";
import { freezeExpired } from "../lifecycle/refusals.js";
import type { Migration } from "../migration/migration.js";
import { type Mark, markWithToken, requireSameSchemaAt } from "../migration/syncing/catch-up.js";
import { listed } from "../plan/quantities.js";
import type { Lsn } from "../postgres/wal/lsn.js";
import { listedTables, oidsOf, readDoubted, type Relation } from "../state/tables.js";
import { say, SOURCE } from "../words.js";
import type { Fence, Frozen } from "./participant.js";
import type { Proof } from "./proof.js";

/** In milliseconds. */
const LONG_WAIT = 500;

export class Guard implements Fence {
  private gaps: Relation[] = [];

  constructor(
    protected readonly migration: Migration,
    private readonly tables: Writable,
  ) {}

  install(): Promise<void> {
    const { source, plan } = this.migration;
    this.migration.step("downtime.guard");
    return installGuards(source, this.tables.moving, plan.wait.transactions);
  }

  /** Others may have begun during a long wait. Where they overlap for ever, each is known to be short enough. */
  async waitForWriters(): Promise<void> {
    for (let looks = 0, took = Infinity; looks < 3 && took > LONG_WAIT; looks++) {
      const began = performance.now();
      await this.afterWriters(() => Promise.resolve());
      took = performance.now() - began;
    }
  }

  async freeze(hold: () => Promise<number | undefined>): Promise<Frozen> {
    const { migration } = this;
    const { freeze } = migration;
    freeze.takeOver();
    await migration.acceptSource();
    // A freeze that a killed command left keeps its deadline, and its clients are held already.
    const shared = migration.stage.is === "frozen" ? migration.reading.freeze?.deadline : await hold();
    // All three are sent at once, and the source does them in this order.
    const freezing = freeze.begin(migration, shared);
    migration.step("downtime.writers");
    const [deadline, marker] = await Promise.all([freezing, this.afterWriters(() => markWithToken(migration))]);
    migration.step("downtime.marker");
    return { deadline, marker };
  }

  /** Only large objects can have new writers by now, and a writer that was prepared just as it was waited for. */
  async look<Found>(read: () => Promise<Found>): Promise<{ marker: Mark; found: Found }> {
    const { migration, tables } = this;
    await migration.acceptSource();
    const [found, marker, gaps] = await this.afterWriters(() =>
      Promise.all([read(), markWithToken(migration), unguarded(migration.source, tables.moving)]),
    );
    this.gaps = gaps;
    return { marker, found };
  }

  async requireHeld(marker: Mark): Promise<void> {
    const { migration, gaps } = this;
    const [slipped, doubted] = await Promise.all([
      this.findWritten(marker.position),
      requireSameSchemaAt(migration, marker).then(() => readDoubted(migration.target)),
    ]);
    if (slipped.length > 0) {
      if (!(await readFreeze(migration.source)).frozen) throw freezeExpired();
      throw new Difference(
        "guard",
        say`Something wrote to ${listed(slipped)} on the ${SOURCE} during the freeze.`,
        say`Nothing is lost. Find out what got past the guard, then run: ${CUT_OVER}`,
      );
    }
    if (doubted.length > 0)
      throw new SchemaChanged(
        "schema-changed",
        `${listed(doubted.map(({ name }) => name))} has just been rewritten, renamed or given its key anew, and must be compared before the seal.`,
        say`Run: ${CUT_OVER}`,
      );
    if (gaps.length > 0)
      throw new Refusal(
        "guard",
        `The guard on ${listedTables(gaps)} was dropped or disabled.`,
        say`To put it back, run: ${CUT_OVER}`,
      );
  }

  seal(proof: Proof): Promise<void> {
    this.migration.step("go-live.seal");
    return this.migration.freeze.seal(this.migration, proof);
  }

  private afterWriters<Result>(read: () => Promise<Result>): Promise<Result> {
    const { source, plan } = this.migration;
    return afterWriters(source, this.tables, plan.wait.writers, read);
  }

  /** The names of the tables that have changes before the position which are not merged. */
  protected async findWritten(position: Lsn): Promise<string[]> {
    const { intake, target } = this.migration;
    if (await intake.findsNothingBefore(position)) return [];
    await intake.reach(position);
    const written = oidsOf(await surveyStaging(target, position));
    return written.map((oid) => this.tables.moving.find((table) => table.oid === oid)?.label ?? `table ${oid}`);
  }
}
