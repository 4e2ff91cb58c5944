import { isDeepStrictEqual } from "node:util";
import { type Drift, findDrift } from "../../catalog/drift.js";
import { groupedBy } from "../../catalog/objects.js";
import type { Chosen } from "../../catalog/selection.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import type { Using } from "../../migration/migration.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { readLandmarks } from "../../state/record.js";
import { shapeOf, shapeOfTable } from "../../state/staging.js";
import { oidsOf, readTableStates, type Relation, type Table } from "../../state/tables.js";
import { readTasks, STAGE } from "../../state/tasks.js";
import { say, SOURCE, type Text } from "../../words.js";
import { changedColumns, numbered, whyCopyAgain, withNumbers } from "./columns.js";
import { type Alterations, planAlterations } from "./definitions/alterations.js";
import { Dump, isKind } from "./definitions/dump.js";
import { matchDefinitions } from "./definitions/matching.js";
import { planMoves } from "./definitions/moves.js";
import { Survivors } from "./definitions/survivors.js";
import type { Remaking } from "./fallback.js";
import type { Look } from "./look.js";
import { type KeptTable, planRework, type Rework } from "./rows/staged.js";

/** All that the target has to do about one schema change. */
export interface Revision {
  look: Look;
  before: Dump;
  now: Dump;
  survivors: Survivors;
  renames: string[];
  alterations: Alterations;
  /** The tables whose rows stay, and what their staged changes need. */
  kept: Map<number, KeptTable>;
  rework: Map<number, Rework>;
  /** The others, each with the reason. */
  copied: Map<number, Text>;
  /** During the bulk copy: the tables that are not whole on the target yet. */
  unfinished: Set<number>;
  drift: Drift;
  /** An earlier revision has failed, and this one makes anew what that would have altered. */
  isFallback: boolean;
}

/** Every change before the look must be staged. What `again` names is made anew, whatever has happened to it. */
export async function planRevision(
  migration: Using<"target" | "servers" | "record">,
  look: Look,
  again: Remaking,
): Promise<Revision> {
  const { target, servers } = migration;
  const { catalog, missing, snapshot } = look;
  const [states, tasks, landmarks, drift] = await Promise.all([
    readTableStates(target),
    readTasks(target),
    readLandmarks(target),
    findDrift(target, catalog),
  ]);
  const stored = new Map(states.map(({ table }) => [table.oid, table]));
  const unfinished = new Set([
    ...oidsOf(states.filter(({ table, position }) => table.logged && position === null).map(({ table }) => table)),
    ...tasks.flatMap(({ done, stage, tableOid }) => (!done && stage <= STAGE.count ? (tableOid ?? []) : [])),
  ]);

  const kept = new Map<number, KeptTable>();
  const copied = new Map<number, Text>();
  const copy = (oid: number, why: string): void => void (kept.delete(oid) && copied.set(oid, why));
  const contested = catalog.byName ? contestedNames([...stored.values()], catalog.chosen) : new Set<number>();
  for (const now of catalog.tables) {
    const found = stored.get(now.oid);
    const before = found && withNumbers(found, now);
    let why: Text | undefined = before ? whyCopyAgain(before, now) : "is new";
    if (again.tables.has(now.oid)) why ??= say`did not match the ${SOURCE} after a change in place`;
    if (contested.has(now.oid)) why ??= "has traded names with another table, and wal2json gives only names";
    if (why) copied.set(now.oid, why);
    else kept.set(now.oid, { before: before as Table, now });
  }

  const rework = new Map<number, Rework>();
  for (const [oid, needed] of await planRework(target, kept, { upTo: snapshot.position, missing })) {
    if (!needed) copy(oid, "was written while its columns were in a state that cannot be told");
    else if (unfinished.has(oid) && (needed.refetch || needed.runs)) copy(oid, HALF_COPIED);
    else rework.set(oid, needed);
  }
  const hasExtract = migration.record.selection.extract !== undefined;
  for (const [oid, table] of kept) {
    if (
      unfinished.has(oid) &&
      (table.before.key.length !== table.now.key.length || (hasExtract && hasOtherColumns(table)))
    )
      copy(oid, HALF_COPIED);
  }

  const definitions = tasks.filter(isDefinition);
  const before = new Dump(
    definitions.filter(({ done }) => done),
    landmarks,
  );
  const now = new Dump(look.definitions, catalog.landmarks);
  const matching = matchDefinitions(before, now);
  for (const old of before.tasks) if (again.definitions.has(old.work.key)) matching.matches.delete(old);
  const changes = new Map([...kept].map(([oid, table]) => [oid, changedColumns(table.before, table.now, missing)]));
  const survivors = new Survivors(
    before,
    now,
    matching,
    changes,
    Math.min(servers.source.version, servers.target.version) >= 18_00_00,
  );
  const standing = new Set([...survivors.matches.values()].filter(isKind("TABLE")).map(({ tableOid }) => tableOid));
  for (const oid of kept.keys())
    if (!standing.has(oid)) copy(oid, "has changed in a way that ALTER TABLE cannot repeat");
  for (const oid of copied.keys()) rework.delete(oid);

  const moves = planMoves(before, now, matching, { sharesExtensions: target.renames.length > 0 });
  const alterations = planAlterations(
    before,
    now,
    survivors,
    moves,
    definitions.filter(({ done }) => !done),
  );
  const { renames } = moves;
  const isFallback = again.tables.size + again.definitions.size > 0;
  return { look, before, now, survivors, alterations, kept, rework, copied, unfinished, drift, renames, isFallback };
}

/** The tables whose rows were worked out and not copied, so that only a checksum can vouch for them. */
export function guessedTables({ kept, rework, drift }: Revision): number[] {
  const changed = [...kept]
    .filter(([, { before, now }]) => before.stamp !== now.stamp || before.storage.routines !== now.storage.routines)
    .map(([oid]) => oid);
  return [...changed, ...rework.keys(), ...drift.doubted];
}

const HALF_COPIED = "has changed while it was half copied";

export function hasOtherColumns({ before, now }: KeptTable): boolean {
  const facts = (table: Table): unknown[] => [shapeOf(shapeOfTable(table)), [...numbered(table).keys()]];
  return !isDeepStrictEqual(facts(before), facts(now));
}

/** Renamed tables whose old name another table has now, or whose new name another had. */
function contestedNames(stored: Table[], { tables, excluded }: Chosen): Set<number> {
  const holders = groupedBy([...stored, ...tables, ...excluded], qualified);
  const isContested = (table: Relation): boolean => new Set(oidsOf(holders.get(qualified(table)) ?? [])).size > 1;
  return new Set(oidsOf([...stored, ...tables].filter(isContested)));
}
