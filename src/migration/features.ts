import type { DerivedTable } from "../apply/derived.js";
import type { PassResult } from "../apply/pass.js";
import type { Drift } from "../catalog/drift.js";
import type { Chosen } from "../catalog/selection.js";
import type { Scope, SourceCatalog } from "../catalog/source.js";
import type { DefinitionTask } from "../copy/definitions/definitions.js";
import type { RowStore } from "../copy/rows/row-store.js";
import type { Fence, Participant } from "../cutover/participant.js";
import type { Writable } from "../freeze/writers.js";
import type { Address } from "../postgres/connect/address.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Side } from "../postgres/connect/sqlstate.js";
import type { PositionedSnapshot, Snapshot } from "../postgres/wal/snapshot.js";
import type { Trial, TrialResult } from "../preflight/preflight.js";
import type { Finding } from "../report/finding.js";
import type { Group } from "../state/source-notes.js";
import type { TablePair, TransformLine } from "../state/tables.js";
import type { CompareOptions } from "../verify/compare.js";
import type { RepairedTable, TableComparison, TransformedComparison } from "../verify/result.js";
import type { Command, Migration } from "./migration.js";

/** Every point at which a phase calls on a feature. Each does nothing in a migration that does not use its feature. */
export interface Features {
  /** In the order in which they are called on. */
  all: Feature[];
  /** Those that have a part in a tenant's move, and the work on its rows. */
  tenant: {
    features: Feature[];
    rowsOf(migration: Migration): TenantRows;
    /** From a database that nobody else is using. */
    remove(scratch: Connection, scope: Scope): Promise<void>;
  };
  ddl: SchemaChanges;
  transforms: Transforms;
  extract: Extracts;
  adoption: Adoption;
  rollback: {
    /** Before tables are copied again. */
    remove(migration: Migration): Promise<void>;
  };
  consumers: {
    areWanted(migration: Migration): boolean;
    /** Before the source gets a rollback's state, which no publication may send. */
    narrow(migration: Migration): Promise<void>;
    /** Before anything is merged into the old source. */
    requireOldSlotsGone(migration: Migration): Promise<void>;
    /** Before a database's state is dropped. Returns SQL for the end of that same transaction. */
    remove(database: Connection, patience: number): Promise<string>;
  };
  standby: {
    /** In place of a snapshot on the source, if the plan has a standby. It holds all that has been committed so far. */
    snapshot(migration: Migration): Promise<PositionedSnapshot | undefined>;
  };
}

/** The moment that the source is sealed; the freeze is left standing for the next command; or this one has failed, and lifted what it could. */
export type News = "sealed" | "handover" | "failure";

export interface Feature {
  /** In preflight. Unless this host `cutsOver`, the switch may well be meant for another. */
  check?(migration: Migration, options: { cutsOver: boolean }): Promise<Finding[]>;
  /** Whenever a command becomes the runner, or has made the state: it sees to what an earlier command has left. */
  takeOver?(migration: Migration, options: { removing: boolean }): Promise<void>;
  /** Its part in a cutover. Making it reads nothing. */
  participant?(migration: Migration): Participant | undefined;
  hear?(news: News): Promise<void>;
  /** When a freeze has been lifted. The target may be out of reach. */
  release?(command: Command, source: Connection): Promise<void>;
}

/** With `databases`: the others that the same command is at work on. Each wait ends when its `signal` is aborted. */
export interface Peers {
  group: Group;
  /** A lost connection makes them all begin again, and none does by itself. */
  isInStep: boolean;
  /** As the operator names the sides. */
  others: Record<Side, Address>[];
  /** Why this one is being stopped, if not by Ctrl-C. */
  hasFailed(): boolean;
  /** One at a time, so that they share the jobs and the throttle. */
  inTurn<Result>(work: () => Promise<Result>, signal: AbortSignal): Promise<Result>;
  /** Resolves once each has come to that point, or has ended. */
  meet(point: string, signal: AbortSignal): Promise<void>;
  /** All get the answer that the first has found. */
  share<Value>(what: string, find: () => Promise<Value>): Promise<Value>;
  /** Resolves once each has its proof, of this very freeze. */
  meetToSeal(deadline: number, signal: AbortSignal): Promise<void>;
  /** After that: resolves once it is this one's turn to seal. */
  awaitLeader(): Promise<void>;
  noteSeal(): void;
  /** Before this one's freeze is lifted, which ends that of all. False if it is too late. */
  lift(source: Connection, command: Command): Promise<boolean>;
}

/** In a tenant's move, the phases call on this wherever they would work on whole tables. */
export interface TenantRows {
  /** In place of preflight. */
  check(options: { counts: boolean }): Promise<{ findings: Finding[]; tables: TenantTable[] }>;
  /** What a change of either schema has put in the way. It changes nothing. */
  findObstacles(): Promise<Finding[]>;
  publish(): Promise<void>;
  /** Stops unless the two schemas are alike, and takes in what has changed in them. */
  level(): Promise<void>;
  guardTarget(): Promise<void>;
  /** The tables that `redo` names are copied again. */
  copy(redo: string[] | undefined): Promise<void>;
  /** All that the source has committed so far. */
  merge(pass: { at: number | undefined; last: boolean }): Promise<PassResult>;
  compare(options: { live: boolean }): Promise<TableComparison[]>;
  repair(names: string[]): Promise<Repaired>;
  cutover(): TenantCutover;
  /** Deletes them from the target. */
  remove(): Promise<void>;
}

export interface TenantTable {
  name: string;
  class: "tenant" | "shared" | "excluded" | "unclassed";
  /** The columns that tell whose a row is. */
  by: string[];
  /** The tenant's; or of a shared table, those that it refers to. */
  rows: number | null;
}

export interface TenantCutover {
  writable: Writable;
  fence: Fence;
  participant: Participant;
}

export interface Repaired {
  repaired: RepairedTable[];
  copied: string[];
}

export interface SchemaChanges {
  /** When the source's definitions have changed. The tables `again` are copied anew. Returns what it has merged meanwhile. */
  follow(migration: Migration, again: number[]): Promise<PassResult>;
  /** Twice a second, on a connection of its own, and before any stop for a change. */
  mendKeys(migration: Migration, source: Connection, patience: number): Promise<void>;
  /** For a target whose definitions are the operator's: what the operator might run there. */
  level(target: Connection, drift: Drift, chosen: Chosen): string[];
  /** When the rollback is readied, and when the operator has brought the old source level by hand. */
  track(migration: Migration, snapshot: Snapshot): Promise<void>;
}

export interface Transforms {
  /** In preflight. */
  try(migration: Migration, trial: Trial): Promise<TrialResult>;
  /** The plan's are not those that the target was built with. */
  haveChanged(migration: Migration): boolean;
  /** The target's tables that they fill. */
  read(target: Connection): Promise<DerivedTable[]>;
  /** Before the copy is planned, or the state removed: gives up on those that are half built. */
  dropUnbuilt(target: Connection): Promise<void>;
  /** In the transaction that plans a copy again: drops those that are `named`, or read a table that is copied `again`. */
  drop(target: Connection, named: number[] | "all", again?: Set<number>): Promise<void>;
  /** In the transaction that plans the rows. `emptied`: every table's rows are about to be loaded again. */
  install(migration: Migration, options?: { emptied: boolean }): Promise<void>;
  /** From then on, the copied rows must stand still. */
  hasBegunBuilding(migration: Migration): Promise<boolean>;
  /** After the rows are copied. */
  build(migration: Migration): Promise<void>;
  /** In each `verify`. */
  compare(migration: Migration, options: CompareOptions): Promise<TransformedComparison[]>;
  readRowCounts(target: Connection): Promise<TransformLine[]>;
  /** Before the state is removed. */
  remove(target: Connection, patience: number): Promise<void>;
}

/** What a copy is planned from. */
export interface Planning {
  snapshot: PositionedSnapshot;
  catalog: SourceCatalog;
  /** If the schema is cloned. */
  dump?: { archive: Buffer; definitions: DefinitionTask[] };
}

export interface Adoption {
  /** In preflight, while the source is reserved. */
  findObstacles(migration: Migration): Promise<Finding[]>;
  /** Just before the copy is planned: enters what the target has already. */
  seed(migration: Migration, planning: Planning): Promise<void>;
  /** After the rows that the target lacked are copied: brings those that it had up to date. */
  level(migration: Migration): Promise<void>;
  /** As the runner, before a merge: the target may have been upgraded. */
  refit(migration: Migration): Promise<void>;
  /** When `verify` has passed. */
  count(migration: Migration): Promise<void>;
}

export interface Extracts {
  /** This migration's, if it keeps one. */
  of(migration: Migration): Extract | undefined;
  remove(folder: string): Promise<void>;
}

export interface Extract extends RowStore {
  /** Before the rows are read. `anew`: the copy is being planned, and not going on. */
  begin(options: { anew: boolean }): Promise<void>;
  /** After they are all read. */
  complete(): Promise<void>;
  /** Before a reload empties anything. */
  requireWhole(): Promise<void>;
  /** In the transaction that plans a reload. */
  queueReload(pairs: TablePair[]): Promise<void>;
}
