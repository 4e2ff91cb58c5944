// What the library promises, for ever: only add to it. It is published as it stands, so it imports nothing.
// methods.ts does not compile unless the commands keep to it.

export type Phase = "replicate" | "bulk-copy" | "downtime" | "merge" | "go-live";
export type Part = Phase | "verify" | "catch-up";
/** With its unit, such as `500ms` or `5m`. */
export type Time = string;
/** Such as `public.audit_*`. */
export type Patterns = string | readonly string[];

/** The keys of `rcdml.yaml`, which docs/reference.md explains. */
export interface Plan {
  /** Undefined is admitted for the sake of `process.env`, and is refused when the migration is opened. */
  source: string | undefined;
  /** It can be left out for `reserve`, and for `status` and `abort` after that. */
  target?: string | undefined;
  standby?: string;
  password?: { source?: string; target?: string; standby?: string };
  name?: string;
  schema?: "clone" | "existing" | { file: string };
  tables?: { include?: Patterns; exclude?: Patterns };
  databases?: "all" | { include?: Patterns; exclude?: Patterns };
  schemas?: { exclude?: Patterns; rename?: Record<string, string> };
  extensions?: { exclude?: Patterns };
  owners?: string | Record<string, string>;
  grants?: "keep" | "drop";
  definitions?: { skip?: Patterns };
  tablespaces?: "keep" | "drop";
  accept?: string | readonly string[];
  transforms?: readonly Transform[];
  extract?: string;
  timezone?: string;
  ddl?: "follow" | "stop";
  unlogged?: "copy" | "empty";
  plugin?: "pgoutput" | "wal2json";
  jobs?: number;
  chunk?: string;
  snapshot?: { max?: Time };
  throttle?: { rate?: string; latency?: Time };
  verify?: "checksums" | "counts";
  downtime?: { max?: Time };
  switch?: { pgbouncer?: PgBouncer | readonly PgBouncer[]; hosts?: boolean; command?: string };
  hooks?: { "before-freeze"?: string; "before-switch"?: string; "after-switch"?: string; "after-lift"?: string };
  tenant?: {
    table: string;
    keys: readonly (string | number)[];
    columns?: Record<string, string>;
    shared?: readonly string[];
  };
  consumers?: readonly Consumer[];
  rollback?: boolean;
  notify?: { webhook?: string; command?: string };
  wait?: { reconnect?: Time; silence?: Time; transactions?: Time; writers?: Time; commands?: Time; consumers?: Time };
}

interface Transform {
  from: string;
  to: string;
  select?: string;
  dedupe?: { by: string | readonly string[]; keep?: string | readonly string[] };
}

interface Consumer {
  slot: string;
  subscriber?: string;
  command?: string;
  host?: string;
  port?: number | string;
}

interface PgBouncer {
  admin: string;
  database: string;
  file: string;
  host?: string;
  port?: number | string;
}

export interface OpenOptions {
  /** Is given each line of the JSON log. No command waits for it, and what it throws is ignored. */
  onEvent?: (event: MigrationEvent) => unknown;
  /** Stops the commands, as Ctrl-C does. */
  signal?: AbortSignal;
}

/** Each method is a command, takes its flags, and returns what its `--json` prints. Calling one is the consent of `--yes`. */
export interface Migration {
  prepare(options?: { dryRun?: boolean }): Promise<Preparation>;
  check(): Promise<Check>;
  rehearse(options?: {
    scratch?: string;
    keep?: boolean;
    adopt?: boolean | string;
    maxDowntime?: Time;
  }): Promise<Rehearsal>;
  run(options?: RunOptions & { follow?: false }): Promise<Summary>;
  run(options: RunOptions): Promise<Summary | Following>;
  cutover(options?: CutoverOptions): Promise<Summary>;
  replicate(options?: { follow?: false }): Promise<Summary>;
  replicate(options: FollowOptions): Promise<Summary | Following>;
  bulkCopy(options?: BulkCopyOptions): Promise<Summary>;
  reserve(): Promise<Summary>;
  adopt(): Promise<Summary>;
  verify(options?: { afresh?: boolean }): Promise<Verification>;
  queries(): Promise<Queries & { ok: boolean }>;
  downtime(options?: CutoverOptions): Promise<Summary>;
  merge(options?: { follow?: false }): Promise<Merge>;
  merge(options: FollowOptions): Promise<Merge | Following>;
  goLive(options?: GoLiveOptions & { withoutSource?: false }): Promise<Summary>;
  goLive(options: GoLiveOptions): Promise<Summary | WithoutSource>;
  status(): Promise<Status>;
  /** The timeout is a time with its unit, such as `2h`. */
  wait(goal: "copied" | "synced" | "live", options?: { timeout?: string }): Promise<Status>;
  pause(): Promise<Controls>;
  resume(): Promise<Controls>;
  jobs(number: number): Promise<Controls>;
  worker(options?: { jobs?: number; follow?: boolean }): Promise<{ tasks: number; ended: boolean }>;
  repair(options?: { tables?: string[] }): Promise<Repair>;
  duplicates(options?: { table?: string; limit?: number }): Promise<{ tables: Duplicates[] }>;
  abort(options?: AbortOptions): Promise<Abort>;
  rollback(options?: RollbackOptions): Promise<Summary>;
  cleanup(options?: { unseal?: boolean; dropCopy?: boolean; switched?: boolean }): Promise<Cleanup>;
  purge(options?: { giveUpRollback?: boolean; switched?: boolean }): Promise<{ purged: string[]; rows?: number }>;
}

export interface CutoverOptions {
  /** False is `--no-verify`. */
  verify?: boolean;
  switchByHand?: boolean;
}

export interface RollbackOptions extends CutoverOptions {
  reuseVerify?: boolean;
}

export interface FollowOptions {
  follow?: boolean;
}

export interface RunOptions extends RollbackOptions, FollowOptions {
  until?: Phase;
}

export interface BulkCopyOptions {
  redo?: boolean | string[];
  reload?: boolean;
}

export interface GoLiveOptions {
  switchByHand?: boolean;
  withoutSource?: boolean;
}

export interface AbortOptions {
  dropCopy?: boolean;
  rehearsal?: boolean;
}

interface LeftBehind {
  /** How many tables the plan keeps on the source, each partition as one. */
  leftBehind: number;
  leftBehindTables: string[];
}

interface Moved extends LeftBehind {
  /** `bulk` + `staged` − `overlap` = `rows`. An adopted table is `estimated` until `verify` has passed. */
  tables: { name: string; bulk: number; staged: number; overlap: number; rows: number; estimated?: true }[];
  /** The transforms. */
  rules: { from: string; to: string; rowsIn: number; rowsOut: number; duplicates: number }[];
  phaseMs: Partial<Record<Part, number>>;
}

interface OfDatabases {
  /** With the plan's `databases`: each one's own result. */
  databases?: (this & { database: string })[];
}

export interface Summary extends Moved, OfDatabases {
  /** Such as `shop 42`, if only a tenant moves. What is frozen or sealed is then that tenant's rows. */
  tenant?: string;
  /** The last one finished. After a freeze has expired, it is `bulk-copy` again. */
  phase: Phase | "none";
  /** From the start of `replicate` until `abort` or `cleanup`. */
  started: boolean;
  /** From `reserve` until `adopt`. */
  reserved: boolean;
  verified: boolean;
  frozen: boolean;
  frozenUntil: string | null;
  /** The last freeze ended without a seal. */
  expired: boolean;
  sealed: boolean;
  /** The plan's switch has run. */
  switched: boolean;
  canRollBack: boolean;
  /** Set while a rollback has frozen the target. */
  targetFrozenUntil: string | null;
  rolledBack: boolean;
  /** From the freeze to the start of the switch. */
  pauseMs: number | null;
  /** From the freeze to the end of the switch. Null with no switch. */
  switchedMs: number | null;
  /** The other commands that are at work. To save time, one that has frozen the source does not look. */
  working: { pid: number | null; host: string | null; doing: "running" | "verifying" | "syncing" | "staging" }[];
  /** The next phase's command, even where the screen advises another. Null while you must wait for a command. */
  next: string | null;
}

export interface Following {
  following: false;
}

export interface Merge extends Summary {
  changes: number;
  final: boolean;
}

export interface WithoutSource {
  withoutSource: true;
  changes: number;
  /** Sentences on what the target may lack. */
  missing: string[];
  switched: boolean;
}

export interface Preparation extends OfDatabases {
  statements: string[];
  undone: { sql: string; reason: string }[];
  differences: string[];
  needPasswords: string[];
}

export interface Finding {
  level: "blocker" | "warning";
  code: string;
  problem: string;
  fix: string;
}

export interface Check extends LeftBehind, OfDatabases {
  /** With `tenant`: how each table is classed, by which columns, and how many of its rows the tenant has or refers to. */
  tenant?: { name: string; class: "tenant" | "shared" | "excluded" | "unclassed"; by: string[]; rows: number | null }[];
  ok: boolean;
  blockers: Finding[];
  warnings: Finding[];
  disk: { targetBytes: number; sortBytes: number; walBytesPerHour: number; walLimitBytes: number | null } | null;
}

export interface Rehearsal extends Moved {
  ok: boolean;
  pauseMs: number;
  maxDowntimeMs: number;
  kept: string | null;
  queries: Queries | null;
}

export interface Queries {
  compared: number;
  skipped: number;
  /** The statements that were skipped. */
  unplanned?: { statement: string; error: string }[];
  /** `target` is null if it cannot plan the statement. `index` is there if only a missing index raised the alarm. */
  alarms: {
    statement: string;
    calls: number;
    share: number;
    source: { cost: number; plan: string };
    target: { cost: number; plan: string } | null;
    error: string | null;
    index?: string;
    guessedSchemas?: string[];
  }[];
}

interface Compared {
  name: string;
  differences: { key: string; problem: "missing" | "extra" | "different" }[];
}

export interface Verification extends OfDatabases {
  equal: boolean;
  checksums: boolean;
  live: boolean;
  /** It compared in the direction of the rollback. */
  back?: true;
  /** Only where `repair` cannot help. */
  cause?: string;
  tables: (Compared & { equal: boolean; sourceRows: number; targetRows: number })[];
  /** The transforms. */
  rules: (Compared & { equal: boolean; ruleRows: number; targetRows: number; problems: string[] })[];
  /** The tables that an earlier `verify` found equal, and that were not read again. */
  earlier: string[];
  skipped: string[];
  largeObjects: number[];
  writtenSinceLive: string[];
  recomputed: { table: string; column: string; rows: number }[];
}

export interface Repair extends Summary {
  /** The reason for one. */
  newSlot: string | null;
  /** The copy was unfinished. */
  finishedCopy: boolean;
  /** The tables that were copied whole. */
  copied: string[];
  /** The unlogged tables. */
  skipped: string[];
  repaired: (Compared & { added: number; removed: number; replaced: number })[];
}

export interface Duplicates {
  table: string;
  count: number;
  keptIn: string;
  columns: string[];
  rows: (string | null)[][];
}

export interface Controls {
  paused: boolean;
  jobs: number | null;
  workers: number;
  copying: boolean;
  verifying: boolean;
  merging: boolean;
  /** The change waits for the next command. */
  idle: boolean;
}

export interface Abort {
  targetShared?: true;
  aborted: boolean;
  targetReached?: boolean;
  copyDropped?: true;
  nothingCopied?: true;
  targetUntouched?: true;
  /** After `reserve` alone. */
  freedBytes?: number;
  adopted?: true;
}

export interface Cleanup {
  /** Only the rows of this tenant were sealed. */
  tenant?: string;
  removed: boolean;
  sealed: boolean;
  rolledBack: boolean;
  /** After `go-live --without-source`. */
  sourceLost?: true;
}

interface Count {
  done: number;
  total: number;
}

interface Meter extends Count {
  rate: number | null;
  secondsLeft: number | null;
}

export interface Progress {
  paused: boolean;
  /** Bytes are sizes on the source's disk. With a version 13 target, a chunk counts once it is finished. */
  copy: {
    workers: number;
    rows: number;
    tables: Count;
    bytes: Meter;
    indexes: Meter;
    active: (Meter & { name: string })[];
  } | null;
  /** The bytes that `verify` has read on both sides, which add up to twice the tables' size. */
  compare: Meter | null;
  /** `bytes` is the WAL that is not staged yet. */
  lag: (Meter & { bytes: number }) | null;
  retainedBytes: number | null;
  /** The busy backends, by wait event. */
  waits: Record<"source" | "target", Record<string, number>>;
}

interface Lag {
  seconds: number | null;
  bytes: number;
}

export interface Status extends Summary {
  blockers: Finding[];
  warnings: Finding[];
  verifiedAt: string | null;
  slot: { name: string; active: boolean; lagBytes: number; retainedBytes: number; headroomBytes: number | null } | null;
  /** The changes that are staged and not yet merged. */
  backlog: number;
  /** How far the target is behind. Null before the copy is done, and after the seal. */
  lag: Lag | null;
  /** The rollback's slot, after the seal. */
  wayBack: { slot: string; active: boolean; retainedBytes: number; lag: Lag; frozenUntil: string | null } | null;
  rehearsal: boolean;
  tasks: Count & { kinds: { kind: string; done: number; pending: number; meanMs: number | null }[] };
  progress: Progress;
  /** Who waits for whose lock. */
  blocked: {
    side: "source" | "target";
    pid: number;
    name: string;
    seconds: number | null;
    wants: string;
    by: { pid: number | null; name: string }[];
  }[];
  /** Who began what, the latest first, up to 50 for each direction. `user` is the operating system's. */
  journal: { what: string; user: string; host: string; role: string; at: string; times: number; back: boolean }[];
  /** `stays` is one that a rollback has kept on the source. The bytes are of its old slot, and of its new one. */
  consumers: {
    slot: string;
    by: "subscriber" | "command" | "hand";
    state: "planned" | "waiting" | "moving" | "done" | "stays";
    back: boolean;
    unreadBytes: number | null;
    retainedBytes: number | null;
  }[];
  /** Who is still on the database that was left. Null before the seal. */
  remaining: {
    clients: { role: string | null; application: string | null; address: string | null; sessions: number }[];
    consumers: { kind: string; name: string; reader: string | null }[];
  } | null;
}

/** A line of the JSON log. Later versions may add types. */
export type MigrationEvent = { level: number; time: string; msg: string; database?: string } & (
  | { type: "began"; part: Part; migration?: string; back?: true }
  | { type: "ended"; part: Part; migration: string; milliseconds: number }
  | { type: "step"; step: string; back?: true }
  | ({ type: "task"; task: string } & Count)
  | { type: "copied" | "compared"; rows: number; bytes: number }
  | ({ type: "merged" } & Record<"changes" | "staged" | "lanes" | "tables" | "bytes" | "milliseconds", number>)
  | ({ type: "progress" } & Progress)
  | { type: "waiting"; goal: string }
  | { type: "note" | "warning"; code: string }
  | { type: "error"; code: string; exitCode: number; next: string | null }
);
