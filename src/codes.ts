/** Of what will be different on the target. The plan's `accept` takes only these, since none of them costs a row. */
// prettier-ignore
export const ACCEPTABLE = [
  "bound-cursors", "catalog-edits", "changed-functions", "character-classes", "cron-elsewhere", "deferred-triggers",
  "extension-edits", "function-bodies", "integer-keys", "maintain", "maintenance-path", "md5-passwords",
  "partition-bounds", "public-schema", "removed-names", "role-admins", "server-settings", "setting-names",
  "stored-stems", "stored-transaction-ids", "string-escapes", "view-not-refreshed", "zone-names",
] as const;

/** What a script may rely on, where the words may change. One is never renamed, and docs/reference.md lists them all. */
// prettier-ignore
export const CODES = [
  ...ACCEPTABLE,
  "backlog-grows", "bad-address", "bad-plan", "behind-rehearsal", "blockers", "busy", "cannot-connect",
  "chore-failed", "collation", "command-output", "compared-whole", "connection-limit", "connection-lost", "constraint", "copy-resumed",
  "consumer", "consumer-unlisted", "handover",
  "copying-again", "counts-off", "cron-jobs", "crossing", "cutover", "declined", "definition-left",
  "definitions-differ", "disk-full", "encoding", "event-trigger", "extension", "extension-rows", "extract",
  "failover", "file", "filter", "finishing", "foreign-table", "freeze-expired", "freeze-lifted", "frozen", "gave-way",
  "guard", "history", "hook", "hook-failed", "hosts", "identity-given", "in-rehearsal", "inherited", "internal", "interrupted",
  "lag-grows", "large-objects", "late-pools", "left-out", "lock-table", "long-snapshot", "long-transaction",
  "metrics", "name-taken", "new-snapshot", "no-database", "no-history", "no-key", "no-progress-shown", "no-rollback",
  "no-slot", "no-statistics", "no-switch", "not-streamed", "notification", "old-values", "old-schema-name", "one-side",
  "other-migration", "other-runner", "out-of-order", "outpaced", "output-failed", "page", "pause-too-long", "pending-detach",
  "pg-dump", "pgbouncer", "pgbouncer-busy", "pgbouncer-paused", "pgbouncer-resumed", "plan-changed", "plugin",
  "pooler-address", "privilege", "provider", "publication", "reader-gone", "ready", "recomputed", "reconnected",
  "reconnecting", "rehearsal-advice", "rehearsal-left", "repair-unfinished", "replica-identity", "resumed",
  "retrying", "role", "rollback-partial", "row-too-large", "rows-differ", "same-database", "schema-changed",
  "schema-fails", "schema-followed", "schema-not-followed", "schema-retried", "scratch", "sealed", "sequences",
  "server-error", "server-warning", "session-state", "sessions", "slot-at-risk", "slot-exists", "slot-in-use",
  "slot-limit", "slot-lost", "slot-unread", "slow-catch-up", "slower-queries", "snapshot-gone", "source-forgot",
  "source-lost", "source-replaced", "spool-failed", "stalled", "standby", "standby-awaited", "still-needed", "streaming",
  "subscription", "suspended", "swapped", "switch-failed", "synchronous-wildcard", "table-misfit", "tablespace",
  "target-not-empty", "target-replaced", "target-written", "tenant-collision", "tenant-crossing", "tenant-index",
  "tenant-plan", "tenant-sequence", "tenant-shared", "tenant-unclassed", "throttled", "throwaway", "time-zone", "timeout", "transform",
  "transforms-changed", "two-plans", "unconfirmed", "unfinished", "unfit-copy", "unlogged", "unprepared", "unreachable",
  "unreadable-change", "untried", "upgraded", "usage", "user-mappings", "verify-resumed", "version", "wal-level", "wal-unlimited",
  "warmed", "workers", "would-stop", "writers", "wrong-server", "xml",
] as const;

export type Code = (typeof CODES)[number];

export function isAcceptable(code: Code): boolean {
  return ACCEPTABLE.some((each) => each === code);
}
