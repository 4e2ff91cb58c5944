import type { Part } from "../events.js";
import {
  type Hook,
  type Owners,
  type Plan,
  type Plugin,
  type SchemaChoice,
  switchesTraffic,
  type TableFilter,
  type TenantPlan,
  type Transform,
} from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { withoutDefaults } from "../postgres/sql/default-privileges.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";
import { formatLsn, later, type Lsn } from "../postgres/wal/lsn.js";
import { journalEntry } from "./journal.js";
import { readable, requireOnlooker } from "./onlookers.js";
import { CREATE_STATE, FORMAT, requireKnownFormat } from "./schema.js";

export const PHASES = ["replicate", "bulk-copy", "downtime", "merge", "go-live"] as const;
export type Phase = (typeof PHASES)[number];

/** What the plan said when replication started. It is kept, so that later commands need only the two URLs. */
export interface Selection {
  schema: SchemaChoice;
  tables: TableFilter;
  schemas?: Plan["schemas"];
  extensions?: Plan["extensions"];
  owners?: Owners;
  grants?: Plan["grants"];
  /** These three are as the last plan that had them. */
  definitions?: Plan["definitions"];
  tablespaces?: Plan["tablespaces"];
  accept?: Plan["accept"];
  /** The newest `pg_dump` to use. Without it, the first that can read the source is used, as before format 3. */
  dumper?: number;
  /** As the application has it on the source. Absent until the copy is planned. */
  session?: UserSession;
  plugin: Plugin;
  /** Of values that gain or lose their zone. Null until there is one, or such a value. Absent, as in format 1, it is UTC. */
  timezone?: string | null;
  rollback?: boolean;
  unlogged?: Plan["unlogged"];
  ddl?: Plan["ddl"];
  /** A plan has said how traffic is switched, so a command that lacks that plan must not cut over. */
  switch?: boolean;
  /** With `switch.hosts`: the target shows as read-only until Go Live, and the source from then on. */
  hosts?: boolean;
  /** Those of the cutover's hooks that come after the seal, and have not been run. */
  hooksDue?: Hook[];
  handovers?: Handovers;
  transforms?: Transform[];
  /** The extract's folder, on the host that started the copy. */
  extract?: string;
  /** In a rollback: tables were left on the old source, and may have been using its sequences and large objects. */
  shared?: boolean;
  /** In a rollback: what the plan did to owners and grants on the way there. */
  forward?: Pick<Selection, "owners" | "grants">;
  /** In a rollback: the foreign keys that were NOT VALID on the target at Go Live, for rows that both sides had. */
  lenientKeys?: number[];
  /** In a rollback: pg_cron's jobs did not move; and those that the target had of its own. Neither go back. */
  jobsStayed?: boolean;
  ownJobs?: Job[];
  /** In a rollback: the definitions were dumped at Go Live, so that what is deployed later can be followed. */
  tracked?: boolean;
  /** And that leaves out the event triggers of other roles, with their functions. Before format 3 it did not. */
  ownTriggersOnly?: true;
  /** The target has tables of others too, or is meant to. So its large objects and its extensions' rows are ours only if we have copied them. */
  amongOthers?: boolean;
  /** In the rollback of such a move: the large objects that the others had by then. */
  othersObjects?: number[] | undefined;
  /** Only this tenant's rows move. Its `columns` and `shared` are as the last plan had them. */
  tenant?: TenantPlan | undefined;
  /** The target is a copy that the operator has made. */
  adopted?: Adopted;
}

export interface Adopted {
  builder: Builder;
  /** The target's server, as it was when its indexes and statistics were last seen to. */
  seen?: { identity: string; started: string };
  /** Until Bulk Copy has brought it up to date. */
  pending?: Pending | undefined;
}

/** What the target's indexes were built under: a version of PostgreSQL, and of each collation. */
export interface Builder {
  major: number;
  collations: Record<string, string | null>;
}

export interface Pending {
  /** The copy has every commit before the first of these positions, and none from the second on. */
  after: string;
  before: string;
  /** How close the second is to where it stands. */
  position: "likely" | "near" | "unknown";
  /** The tables that have been written there. */
  written: string[];
  /** It is from a dump. */
  isRestored: boolean;
}

/** Of the plan's `consumers`. */
export interface Handovers {
  all: Handover[];
  /** The publications that the target did not have before, and a checksum of the source's as they were copied. */
  made: string[];
  digest?: string;
  /** Where the source's slots have nothing more to give, and where the target's begin. */
  end?: string;
  start?: string;
}

export interface Handover {
  slot: string;
  by: "subscriber" | "command" | "hand";
  /**
   * `waiting`: the target has its slot, or is about to. `moving`: it has read all of the old one, and may be on either side.
   * `stays`: a rollback has found it on the source, and left it there.
   */
  state: "planned" | "waiting" | "moving" | "done" | "stays";
  /** The host, port and database that its subscription had; and in a rollback, those to give it back. */
  former?: Record<string, string> | undefined;
  route?: Record<string, string> | undefined;
}

/** The settings that the user's own functions may rely on. */
export interface UserSession {
  searchPath: string;
  /** `TimeZone`, `DateStyle` and the like, by name. */
  styles: Record<string, string>;
}

/** One of pg_cron's. */
export interface Job {
  name: string | null;
  schedule: string;
  command: string;
  user: string;
  active: boolean;
}

/** A database as PgBouncer reaches it. */
export interface Route {
  host: string;
  port: string;
  dbname: string;
}

export type FormerRoute = Route & { file: string };

/** Texts that stay the same for as long as what they name is not written. */
export type Witnesses = Record<string, string>;

/** What the log does not carry, as it stood when it was brought over before the freeze. */
export interface Ahead {
  /** By each table's oid. */
  unlogged: Witnesses;
  largeObjects?: Witnesses | undefined;
  extensionRows?: string | undefined;
  /** An extension's tables have no guard on the target. */
  targetsExtensionRows?: string | undefined;
}

/**
 * By the oid of the source's table: where on the target the rows lie that have been merged since it was searched for
 * orphans, and how many rows the row counts must then say were ever written there.
 */
export type Unchecked = Record<number, { written: number; places: string[] }>;

/** The target's catalog, as it stood when its definitions were found right: a cheap token, and a checksum of those definitions. */
export interface TargetProof {
  token: string;
  digest: string;
  /** How many of the source's changes had been followed by then. */
  revisions: number;
}

/** Times are the source's, in milliseconds since 1970. */
export interface Downtime {
  frozenAt: number;
  deadline: number;
  /** When the plan's switch had ended. */
  switchedAt?: number;
  /** The end marker's position. */
  marker: string;
  /** A `verify` had passed since the copy. Format 1 did not say. */
  verified?: boolean;
  ahead?: Ahead | undefined;
  /** Absent with `--no-verify`, and before format 3. */
  proved?: TargetProof | undefined;
  /** What the log does not carry has been brought over too. This opens the target's guard. */
  carried?: true | undefined;
  /** The source's, as they were before the seal. */
  jobs?: Job[];
  /** Until Go Live is over, with unlogged tables: a text that changes when the target crashes, which empties them. */
  sinceCrash?: string | undefined;
  /** Absent, every row is. */
  unchecked?: Unchecked | undefined;
}

/** One run of a server's main process. While it lasts, the server cannot have lost anything that it had committed. */
export interface Life {
  started: string;
  timeline: number;
}

/** The one row of `rcdml.migration`. */
export interface MigrationRecord {
  /** An earlier one is brought up to date by the first command that becomes the runner. */
  format: number;
  id: string;
  /** Of the slot and the publication. */
  name: string;
  sourceIdentity: string;
  sourceAddress: string;
  sourceLife: Life | null;
  selection: Selection;
  rehearsal: boolean;
  /** This is the rollback, and its target is the old source. */
  back: boolean;
  /** In a rollback: where each PgBouncer pointed before Go Live. Format 1 had only one, and not its file. */
  route: Route | FormerRoute[] | null;
  /** A rollback has been readied, or begun. */
  hasRollback: boolean;
  /** The last one finished. */
  phase: Phase | "none";
  /** Whether the copy has been planned, which fixes the tables and their definitions. */
  planned: boolean;
  /** `bulk-copy --reload` has emptied the target, and has not finished. */
  reloading: boolean;
  /** How many there have been. Each may give the source's tables other raw copies. */
  reloads: number;
  /** How many schema changes have been followed. */
  revisions: number;
  /** Some table's rows take no changes until `repair` has been through them. */
  awaitsRepair: boolean;
  catalogToken: string | null;
  schemaLsn: Lsn;
  mergedLsn: Lsn;
  /** The same as `schemaLsn` if the last `verify` found no difference, and no table has been copied again since. */
  verifiedLsn: Lsn | null;
  /** When a `verify` last passed, in milliseconds since 1970. Only `isVerified` tells whether that still counts. */
  verifiedAt: number | null;
  /** `open`: the next `verify` goes on from the verdicts. `failed`: the last found a difference, and nothing was mended since. */
  comparison: "open" | "failed" | null;
  /** The tables whose verdicts are those of a `repair` that has not finished. */
  repairing: number[];
  /** The position that a merge last failed to reach, because the target's rows were wrong. */
  failedLsn: Lsn | null;
  downtime: Downtime | null;
  /** The last freeze ran out. */
  expired: boolean;
  /** The last transaction of ours to write the target's tables. */
  liveXid: string | null;
  switched: boolean;
  pauseMs: number | null;
  phaseMs: Partial<Record<Part, number>>;
}

const COLUMNS = {
  selection: "selection",
  sourceLife: "source_life",
  phase: "phase",
  reloading: "reloading",
  reloads: "reloads",
  revisions: "revisions",
  catalogToken: "catalog_token",
  schemaLsn: "schema_lsn",
  mergedLsn: "merged_lsn",
  verifiedLsn: "verified_lsn",
  verifiedAt: "verified_at",
  comparison: "comparison",
  repairing: "repairing",
  failedLsn: "failed_lsn",
  downtime: "downtime",
  expired: "lapsed",
  liveXid: "live_xid",
  hasRollback: "way_back",
  switched: "switched",
  pauseMs: "pause_ms",
  phaseMs: "phase_ms",
} as const;

/** What is read in place of the columns that format 1 lacks. */
const NOT_IN_FORMAT_1 = {
  sourceLife: "null",
  revisions: "0",
  verifiedAt: "null",
  comparison: "null",
  repairing: "'{}'::oid[]",
  failedLsn: "null",
};

/** See `lifecycle/transitions.ts`. */
export type NewPhase = Phase & { readonly madeBy: "transitions" };

export type RecordChanges = Partial<Pick<MigrationRecord, keyof typeof COLUMNS> & { phase: NewPhase }>;

export function hasFinished(record: Pick<MigrationRecord, "phase">, phase: Phase): boolean {
  return record.phase !== "none" && PHASES.indexOf(record.phase) >= PHASES.indexOf(phase);
}

export function isVerified({ verifiedLsn, schemaLsn }: MigrationRecord): boolean {
  return verifiedLsn === schemaLsn;
}

/** A merge or a `verify` has ended with exit 4, and nothing has put that right. The way on is `repair`. */
export function needsRepair({ comparison, failedLsn, mergedLsn, schemaLsn }: MigrationRecord): boolean {
  return comparison === "failed" || (failedLsn !== null && failedLsn > later(mergedLsn, schemaLsn));
}

export async function holdsRecord(connection: Connection): Promise<boolean> {
  const [stranger] = await connection.values<string | null>(`
    select case when not pg_has_role(relowner, 'usage') then relowner::regrole::text end from pg_class
    where relname = 'migration' and relnamespace = to_regnamespace('${HOME}') and to_regnamespace('${STAGING}') is not null`);
  if (stranger) await requireOnlooker(connection, stranger, "state");
  return stranger !== undefined;
}

export async function readRecord(target: Connection): Promise<MigrationRecord | undefined> {
  if (!(await holdsRecord(target))) return undefined;
  const table = readable(target, `${HOME}.migration`);
  const format = await target.value<number>(`select format from ${table}`);
  requireKnownFormat(format, "target");
  const columns = Object.entries({ ...COLUMNS, ...(format < 2 ? NOT_IN_FORMAT_1 : {}) }).map(
    ([field, column]) => `${column} as "${field}"`,
  );
  return target.row<MigrationRecord>(`
    select format, id, name, rehearsal, back, route, source_identity as "sourceIdentity", source_address as "sourceAddress",
           objects is not null as planned,
           ${format < 2 ? "false" : `exists (select from ${HOME}.tables where adrift)`} as "awaitsRepair", ${columns.join(", ")}
    from ${table}`);
}

type NewRecord = Pick<
  MigrationRecord,
  "id" | "name" | "sourceIdentity" | "sourceAddress" | "selection" | "rehearsal" | "back"
>;

export function createRecord(target: Connection, record: NewRecord): Promise<void> {
  return target.transaction(() => insertRecord(target, record));
}

/** In the caller's transaction. */
export async function insertRecord(target: Connection, record: NewRecord): Promise<void> {
  await target.run(withoutDefaults(CREATE_STATE));
  // Any role can read it, and so a SwitchingPool can tell that it has been given this migration's target.
  await target.run(`comment on schema ${STAGING} is ${literal(record.id)}`);
  const { id, name, sourceIdentity, sourceAddress, selection, rehearsal, back } = record;
  await target.run(
    `insert into ${HOME}.migration (format, id, name, source_identity, source_address, selection, rehearsal, back)
       values ($1, $2, $3, $4, $5, $6, $7, $8)`,
    [FORMAT, id, name, sourceIdentity, sourceAddress, selection, rehearsal, back],
  );
  if (!back) await target.run(journalEntry("replicate"));
}

/** `phaseMs` is added to what is stored, since `verify` can run beside another command. */
export async function updateRecord(target: Connection, changes: RecordChanges): Promise<void> {
  const entries = Object.entries(changes);
  const settings = entries.map(
    ([field], index) =>
      `${COLUMNS[field as keyof RecordChanges]} = ${field === "phaseMs" ? "phase_ms || " : ""}$${index + 1}`,
  );
  await target.run(
    `update ${HOME}.migration set ${settings.join(", ")}`,
    entries.map(([, value]) => (typeof value === "bigint" ? formatLsn(value) : value)),
  );
}

export async function saveRoute(target: Connection, route: FormerRoute[]): Promise<void> {
  await target.run(`update ${HOME}.migration set route = $1`, [JSON.stringify(route)]);
}

/** A checksum of each of the source's definitions, by the object's name. */
export type ObjectSums = Record<string, string>;

/** Null in format 1, which had sums of another kind. */
export function readObjectSums(target: Connection): Promise<ObjectSums | null> {
  return target.value<ObjectSums | null>(
    `select case when format > 1 then objects end from ${readable(target, `${HOME}.migration`)}`,
  );
}

/** What a dump does not tell apart: a new name from a new thing. */
export interface Landmarks {
  schemas: Record<string, string>;
  /** By each enum's id, the id and the text of its labels, in their order. */
  labels: Record<string, [oid: number, label: string][]>;
}

export const NO_LANDMARKS: Landmarks = { schemas: {}, labels: {} };

export async function readLandmarks(target: Connection): Promise<Landmarks> {
  return (await target.value<Landmarks | null>(`select landmarks from ${HOME}.migration`)) ?? NO_LANDMARKS;
}

export async function saveLandmarks(target: Connection, landmarks: Landmarks): Promise<void> {
  await target.run(`update ${HOME}.migration set landmarks = $1`, [landmarks]);
}

export async function saveObjectSums(target: Connection, objects: ObjectSums): Promise<void> {
  await target.run(`update ${HOME}.migration set objects = $1, catalog_token = null`, [objects]);
}

/** Whether the source's definitions are kept, from a dump, and watched for changes. */
export function hasDump({ schema, tracked = false }: Selection): boolean {
  return schema === "clone" || tracked;
}

/** By the object's name and then the part's: a checksum of what it does, and one of its trimmings. */
export type Baseline = Record<string, Record<string, [core: string, trim: string]>>;

export function readBaseline(target: Connection): Promise<Baseline | null> {
  return target.value<Baseline | null>(`select baseline from ${HOME}.migration`);
}

export async function saveBaseline(target: Connection, baseline: Baseline | null): Promise<void> {
  await target.run(`update ${HOME}.migration set baseline = $1`, [baseline]);
}

export function isSwitchDue({ selection, switched }: MigrationRecord, plan: Plan): boolean {
  return !switched && (selection.switch === true || switchesTraffic(plan));
}
