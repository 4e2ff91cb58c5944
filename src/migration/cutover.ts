import { readCatalogToken } from "../catalog/catalogs.js";
import { type ExtensionTable, readExtensionTables } from "../catalog/extension-tables.js";
import { chooseTables } from "../catalog/source.js";
import { readEventTriggerStates } from "../copy/definitions/event-triggers.js";
import { hasCron } from "../copy/objects/cron.js";
import { mayReadPages } from "../copy/objects/large-object-sums.js";
import { SequenceCopier } from "../copy/objects/sequences.js";
import { Orphans } from "../cutover/orphans.js";
import { Refusal } from "../errors.js";
import { formatDuration, listed } from "../plan/quantities.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import { lockAllowance } from "../postgres/locks/lock-table.js";
import { doJobsStay } from "../preflight/jobs.js";
import { hasDump, isVerified } from "../state/record.js";
import { readCopiedTables, type Relation } from "../state/tables.js";
import { UnloggedTables } from "../unreplicated/unlogged.js";
import type { Migration } from "./migration.js";

export interface Cutover {
  /** Every table through which a moved row can be written. */
  writable: Relation[];
  sequences: SequenceCopier;
  unlogged: UnloggedTables;
  extensionTables: Record<Side, ExtensionTable[]>;
  /** Statements that enable the clone's event triggers. */
  eventTriggers: string[];
  /** Whether pg_cron's jobs stay on the source; and whether there may be any that move. */
  jobsStay: boolean;
  hasCron: boolean;
  orphans: Orphans;
  /** What stays behind, and the target's tables that transforms fill. */
  excluded: Relation[];
  filled: Relation[];
}

/** Reads, once, what Downtime and Go Live need, so that one process doing both reads none of it inside the freeze. */
export async function readCutover(migration: Migration): Promise<Cutover> {
  if (migration.cutover) return migration.cutover;
  const { source, target, record } = migration;
  const { schema, shared = false, tables } = record.selection;
  const [chosen, derived, theirs, ours, eventTriggers, cron, copied] = await Promise.all([
    chooseTables(source, record),
    migration.features.transforms.read(target),
    readExtensionTables(source, tables),
    readExtensionTables(target, tables),
    hasDump(record.selection) ? readEventTriggerStates(migration) : [],
    hasCron(source),
    readCopiedTables(target),
    // Each of these remembers what it had to ask first.
    ...[
      readCatalogToken(source),
      readCatalogToken(target),
      mayReadPages(source),
      lockAllowance(source),
      lockAllowance(target),
    ],
  ]);
  const writable = [...chosen.tables, ...chosen.ancestors];
  const { excluded } = chosen;
  const filled = derived.map(({ into }) => into);
  const [jobsStay, orphans, sequences] = await Promise.all([
    cron && doJobsStay(migration, record.selection),
    Orphans.prepare(target, copied, filled),
    SequenceCopier.prepare(migration, {
      moved: writable,
      excluded,
      derived,
      shared: shared ? "all" : schema !== "clone" && excluded.length > 0 ? "unattached" : "none",
    }),
  ]);
  const unlogged = new UnloggedTables(migration, writable);
  return (migration.cutover = {
    writable,
    sequences,
    unlogged,
    extensionTables: {
      source: theirs,
      target: ours.filter(({ label }) => theirs.some((each) => each.label === label)),
    },
    eventTriggers,
    jobsStay,
    hasCron: cron && !jobsStay,
    orphans,
    excluded,
    filled,
  });
}

/** A rehearsal's tables that do not move are as old as its scratch database, so there it only warns. */
export async function requireNoOrphans(migration: Migration): Promise<void> {
  const { orphans } = await readCutover(migration);
  const { record, readTables, emit } = migration;
  const { problem, unchecked } = await orphans.search(
    migration.isAsIfFrozen ? (_, work) => work(migration) : readTables,
    migration.unchecked,
  );
  migration.unchecked = unchecked;
  if (!problem) return;
  if (!record.rehearsal) throw new Refusal(problem);
  emit({ type: "warning", message: `The real run would have stopped here. ${problem.split("\n")[0]}` });
}

/** What a yes to the freeze will set off. The operator may be in another folder than they think. */
export function describeCutover({ plan, record }: Migration): string {
  const { pgbouncer, hosts = record.selection.hosts, command } = plan.switch;
  const ways = Object.entries({ pgbouncer, hosts, command }).flatMap(([key, given]) => (given ? `switch.${key}` : []));
  const traffic =
    ways.length > 0
      ? `Traffic will be switched by ${listed(ways)}.`
      : "The plan has no switch to move the application.";
  const age =
    record.verifiedAt === null ? "" : ` ${formatDuration(Math.max(1000, Date.now() - record.verifiedAt))} ago`;
  const rows = isVerified(record) ? `The last verify passed${age}.` : "No verify has passed since the copy.";
  if (record.back) return `${rows}\n${traffic}`;
  return `${rows}\n${traffic}\nA rollback will ${(plan.rollback ?? record.selection.rollback) ? "" : "not "}be possible afterwards.`;
}
