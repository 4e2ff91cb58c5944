import type { PassResult } from "../../apply/pass.js";
import { analyzeTables } from "../../apply/pins.js";
import { purgeStaging } from "../../apply/purge.js";
import { readUserSession } from "../../apply/user-session.js";
import type { Participant } from "../../cutover/participant.js";
import { Refusal } from "../../errors.js";
import { findNamed } from "../../migration/copying/copy-plan.js";
import type { Repaired, TenantCutover, TenantRows, TenantTable } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { acceptDisagreements, requireAgreement } from "../../migration/schema/watching.js";
import type { TenantPlan } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import { HOME } from "../../postgres/sql/home.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { findRivals } from "../../preflight/neighbours.js";
import { asEvent, blocker, type Finding, requireNoBlockers, those } from "../../report/finding.js";
import { isOnlooker } from "../../state/onlookers.js";
import { saveObjectSums } from "../../state/record.js";
import { doubt, oidsOf, readRowCounts, readStoredTables } from "../../state/tables.js";
import { problemOf, SHOWN } from "../../verify/differing-rows.js";
import type { TableComparison } from "../../verify/result.js";
import { rcdml, say } from "../../words.js";
import { admit } from "./admission.js";
import { findCrossings } from "./boundary.js";
import { checkTenant } from "./check.js";
import { compareLive, compareRows } from "./compare.js";
import type { Difference } from "./differences.js";
import { TenantFence } from "./fence.js";
import type { Node } from "./layout.js";
import { publish } from "./levelling.js";
import { allOf } from "./membership.js";
import { findOccupied } from "./occupancy.js";
import { removeTenant } from "./purge.js";
import { plannedScope } from "./replanning.js";
import { BEGIN_WRITING, type Workplace } from "./rows.js";
import { readSurvey } from "./survey.js";
import { Sync, type Synced } from "./sync.js";
import { idleTargetGuards } from "./triggers.js";
import { writersOf } from "./writers.js";

/** What the five phases do in place of their work on whole tables, when they move a tenant. */
export class TenantMove implements TenantRows {
  private readonly sync: Sync;

  constructor(private readonly migration: Migration) {
    this.sync = new Sync(migration);
  }

  check(options: { counts: boolean }): Promise<{ findings: Finding[]; tables: TenantTable[] }> {
    return checkTenant(this.migration, options);
  }

  async findObstacles(): Promise<Finding[]> {
    const { migration } = this;
    const { target } = migration;
    const { blockers } = await readSurvey(migration, await readStoredTables(target), plannedScope(migration));
    // It may quote a row.
    const last = isOnlooker(target)
      ? null
      : await target.value<string | null>(`select obstacle from ${HOME}.migration`);
    return those(
      ...blockers,
      last !== null &&
        blocker(
          "blockers",
          `The last pass has stopped. ${last}`,
          say`Once that is fixed, run: ${rcdml("run", "--follow")}`,
        ),
    );
  }

  publish(): Promise<void> {
    return publish(this.migration);
  }

  async level(): Promise<void> {
    const { migration, sync } = this;
    await sync.levelling.level();
    const catalogToken = sync.levelling.last?.tokens[0] ?? null;
    if (catalogToken === migration.record.catalogToken || !migration.hasFinished("bulk-copy")) return;
    await requireAgreement(migration).catch(async (error: unknown) => {
      // The target cannot take a constraint that follows a backfill until the tenant's rows there have had that.
      if (error instanceof Refusal && migration.facts.guard !== "frozen" && !migration.freeze.isHeld)
        await sync.run().catch(() => undefined);
      throw error;
    });
    await migration.save({ catalogToken });
  }

  async guardTarget(): Promise<void> {
    await this.sync.levelling.noteWrites();
    await this.level();
  }

  async copy(redo: string[] | undefined): Promise<void> {
    const { migration, sync } = this;
    const { target, servers, record } = migration;
    migration.step("bulk-copy.plan");
    if (redo?.length === 0) await acceptDisagreements(migration, { seen: true });
    const { layout, onTarget } = await sync.levelling.level();
    if (!record.planned) {
      // The guard is on. So from here on, whatever the target has of the tenant is our work.
      const tenant = record.selection.tenant as TenantPlan;
      requireNoBlockers(
        await findRivals(
          target,
          onTarget.owned.flatMap(({ leaves }) => leaves),
          tenant,
        ),
      );
      requireNoBlockers(
        await migration.readTables("look for the tenant on the target", (sides) =>
          findOccupied({ ...sides, layout }, tenant),
        ),
      );
      await migration.save({ selection: { ...record.selection, session: await readUserSession(servers.source) } });
      await saveObjectSums(target, {});
      record.planned = true;
    }
    await sync.forget(named(layout.owned, redo?.splice(0) ?? []));
    migration.step("bulk-copy.rows");
    const { copied } = await sync.run();
    await this.analyze(copied);
    migration.step("downtime.guard");
    await sync.levelling.level(true);
    const rows = (await readRowCounts(target)).reduce((sum, { bulk }) => sum + bulk, 0);
    migration.emit({ type: "copied", rows, bytes: 0 });
  }

  async merge({ at, last }: { at: number | undefined; last: boolean }): Promise<PassResult> {
    const { migration } = this;
    const began = performance.now();
    if (!last) await this.level();
    const { changed } = this.tell(await this.sync.run({ at, last }));
    if (!last) await purgeStaging(migration.target, { keep: false });
    const changes = changed.reduce((sum, { surplus, lacking }) => sum + Math.max(surplus.length, lacking.length), 0);
    const tables = [...new Set(changed.map(({ node }) => node.table.oid))];
    const milliseconds = Math.round(performance.now() - began);
    if (changes > 0)
      migration.emit({
        type: "merged",
        changes,
        staged: changes,
        lanes: 1,
        tables: tables.length,
        bytes: 0,
        milliseconds,
      });
    return { changes, tables };
  }

  async compare({ live }: { live: boolean }): Promise<TableComparison[]> {
    const { migration } = this;
    migration.step("verify.compare");
    if (live) return compareLive(migration);
    let tables: TableComparison[] = [];
    this.tell(await this.sync.run({ use: async (place) => void (tables = await compareRows(place)) }));
    return tables;
  }

  async repair(names: string[]): Promise<Repaired> {
    const { migration, sync } = this;
    const { layout } = await sync.levelling.level();
    migration.step("repair.rows");
    await doubt(
      migration.target,
      oidsOf((names.length > 0 ? named(layout.owned, names) : layout.owned).map(({ table }) => table)),
    );
    const { changed, copied } = await sync.run();
    return { repaired: changed.map(describeRepair), copied: copied.map(({ table }) => table.label) };
  }

  cutover(): TenantCutover {
    const { migration, sync } = this;
    let isExamined = false;
    const examine = async (): Promise<void> => {
      await sync.run({ last: migration.freeze.isHeld, use: (place) => this.examine(place) });
      isExamined = true;
    };
    const participant: Participant = {
      ready: examine,
      // An earlier command has frozen the source, and only the tenant's own rows have stood still since.
      look: () => Promise.resolve(isExamined ? undefined : examine),
      chore: () => idleTargetGuards(migration.target),
    };
    return { writable: writersOf(sync.levelling), fence: new TenantFence(migration, sync), participant };
  }

  remove(): Promise<void> {
    return removeTenant(this.migration, "target");
  }

  /** Each pass checks the rows that it writes. This checks all, since the rows around them have changed too. */
  private async examine(place: Workplace): Promise<void> {
    const { source, target, layout } = place;
    const { record, emit } = this.migration;
    requireNoBlockers(
      await findCrossings(
        source,
        layout,
        layout.nodes.filter(({ role }) => role !== "outside"),
      ),
    );
    const all = allOf(layout, layout.owned);
    const terms = { isFinal: true, isThorough: true, isBack: record.back };
    const warnings = await target.transaction(() => admit(place, { source: all, target: all }, terms), BEGIN_WRITING);
    warnings.forEach((finding) => emit(asEvent(finding)));
  }

  /** Those that have grown by as much as autovacuum would wait for. */
  private async analyze(nodes: Node[]): Promise<void> {
    const { target } = this.migration;
    const grown = await target.rows<{ oid: number; own: number }>(
      `select c.oid, t.oid as own from unnest($1::oid[], $2::regclass[]) given (own, twin)
       join ${HOME}.tables t on t.oid = own join pg_class c on c.oid = twin where bulk > 50 + reltuples / 10 and relkind = 'r'`,
      [oidsOf(nodes.map(({ table }) => table)), nodes.map(({ table }) => qualified(table))],
    );
    await analyzeTables(
      target,
      grown.flatMap(({ oid, own }) => nodes.flatMap(({ table }) => (table.oid === own ? { ...table, oid } : []))),
    );
  }

  private tell(synced: Synced): Synced {
    const labels = synced.copied.map(({ table }) => table.label);
    if (labels.length > 0)
      this.migration.emit({
        type: "note",
        code: "copying-again",
        message: `Copied the tenant's rows of ${listed(labels, 10)}.`,
      });
    return synced;
  }
}

function named(nodes: Node[], names: string[]): Node[] {
  const { tables } = findNamed(
    nodes.map(({ table }) => table),
    [],
    names,
  );
  return nodes.filter(({ table }) => tables.includes(table.oid));
}

function describeRepair({ node, surplus, lacking }: Difference): Repaired["repaired"][number] {
  const keysOf = (rows: Difference["surplus"]): string[] =>
    rows.map(({ key }) => `(${node.finder.map(({ name }) => name).join(", ")})=(${key.join(",")})`);
  const [had, wanted] = [keysOf(surplus), keysOf(lacking)];
  const [before, after] = [new Set(had), new Set(wanted)];
  const replaced = node.table.key.length > 0 ? wanted.filter((key) => before.has(key)).length : 0;
  const differences = [...new Set([...had, ...wanted])]
    .slice(0, node.table.key.length > 0 ? SHOWN : 0)
    .map((key) => ({ key, problem: problemOf(Number(before.has(key)) - Number(after.has(key))) }));
  return {
    name: node.table.label,
    added: wanted.length - replaced,
    removed: had.length - replaced,
    replaced,
    differences,
  };
}
