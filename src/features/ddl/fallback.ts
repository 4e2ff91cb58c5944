import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { culpritsOf, Refusal } from "../../errors.js";
import { mayBeWrongGuess } from "../../migration/schema/schema-changes.js";
import { listed } from "../../plan/quantities.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { Dump, endsOf, isKind } from "./definitions/dump.js";
import type { Revision } from "./revision.js";

/** What is not to be altered in place: tables by their oids, and the target's definitions by their keys. */
export interface Remaking {
  tables: Set<number>;
  definitions: Set<string>;
}

/** Going on would drop what the operator has added on the target. */
export class InTheWay extends Refusal {}

const suspects = new WeakMap<Error, string[]>();

/** Notes which definitions of the new dump a failure is about. */
export function suspecting(error: Error, keys: string[]): Error {
  suspects.set(error, keys);
  return error;
}

/** What the target lacks, if the failure is one that only the operator can mend. */
export function findLack(error: Error, { now }: Revision): "role" | "privilege" | "extension" | undefined {
  if (hasCode(error, SQLSTATE.undefinedObject) && /role ".*" does not exist/.test(error.message)) return "role";
  if (error instanceof ServerError && suspects.get(error)?.some((key) => now.task(key)?.work.kind === "EXTENSION"))
    return "extension";
  return hasCode(error, SQLSTATE.insufficientPrivilege) ? "privilege" : undefined;
}

/**
 * After a revision has failed, adds to what the next one makes anew, by the least of three steps that adds anything: the tables
 * whose rows were in the way; the definitions that the failure was about; and all that has changed, as `--redo` does. Returns the
 * names of what it added, or undefined if making things anew cannot help.
 */
export function fallBack(remaking: Remaking, revision: Revision, error: Error): string | undefined {
  if (!mayBeWrongGuess(error) || error instanceof InTheWay || findLack(error, revision)) return undefined;
  if (hasCode(error, SQLSTATE.syntaxError)) return undefined;
  const { now, survivors, kept, drift } = revision;
  // An index is also given the rows that its own transaction has deleted, which may be too large for it, or make its function raise.
  const isOfRows =
    !suspects.has(error) || (error instanceof ServerError && /^(22|23|54000|P0001)/.test(error.sqlstate));
  const tables = (isOfRows ? culpritsOf(error) : []).flatMap((oid) => kept.get(oid)?.now ?? []);
  tables.forEach(({ oid }) => remaking.tables.add(oid));
  if (tables.length > 0)
    return listed(
      tables.map(({ label }) => `table ${label}`),
      10,
    );

  const standing = new Map(
    [...survivors.matches].filter(([old]) => !isKind("SCHEMA", "EXTENSION")(old)).map(([old, fresh]) => [fresh, old]),
  );
  const suspected = (suspects.get(error) ?? []).flatMap((key) => now.task(key) ?? []);
  const near = suspected.flatMap(
    (task) => standing.get(task) ?? now.needsOf(task).flatMap((need) => standing.get(need) ?? []),
  );
  const drifted = new Set(drift.tables.map(({ oid }) => oid));
  const trees = new Set(suspected.flatMap((task) => [task, ...now.tablesOf(task)]).map((task) => rootOf(now, task)));
  const changed = [...standing].flatMap(([fresh, old]) =>
    old.work.sql !== fresh.work.sql || drifted.has(fresh.tableOid ?? 0) || trees.has(rootOf(now, fresh)) ? old : [],
  );
  const more = [...new Set(near.length > 0 ? near : changed)];
  more.forEach(({ work }) => remaking.definitions.add(work.key));
  return more.length > 0
    ? listed(
        more.map(({ label }) => label),
        10,
      )
    : undefined;
}

/** The partitioned table at the top, or else the definition itself. */
function rootOf(dump: Dump, task: DefinitionTask): DefinitionTask {
  const attachment = dump.attachmentOf(task);
  const parent = attachment && dump.table(endsOf(attachment).parent);
  return parent ? rootOf(dump, parent) : task;
}
