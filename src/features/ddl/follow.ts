import type { PassResult } from "../../apply/pass.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { readSourceCatalogNow } from "../../catalog/source.js";
import { dropPublication } from "../../changes/publication.js";
import { analyzeNewExpressions } from "../../copy/rows/statistics.js";
import {
  asError,
  Busy,
  ConnectionLost,
  Failure,
  Interruption,
  problemOf,
  Refusal,
  TableRewritten,
} from "../../errors.js";
import type { Migration, Using } from "../../migration/migration.js";
import { restless } from "../../migration/schema/schema-changes.js";
import { mergeUpTo, stageWaiting } from "../../migration/syncing/catch-up.js";
import { Setbacks } from "../../postgres/connect/retry.js";
import { hasCode, ServerError, SnapshotGone, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { Evicted } from "../../postgres/locks/lock-watch.js";
import { HOME } from "../../postgres/sql/home.js";
import { describeLongCopy } from "../../preflight/long-tables.js";
import { openToBackups } from "../../state/readers.js";
import { readSourceNotes } from "../../state/source-notes.js";
import { isSchemaMade } from "../../state/tasks.js";
import { joined, rcdml, say, sentence, SOURCE, TARGET, type Text } from "../../words.js";
import { applyRevision } from "./apply.js";
import { addLabels } from "./definitions/labels.js";
import { fallBack, findLack, type Remaking } from "./fallback.js";
import { isSame, withLook } from "./look.js";
import { planRevision, type Revision } from "./revision.js";
import { describeRevision } from "./wording.js";

/** Brings the target's definitions, and its rows with them, to where the source is now. */
export async function follow(migration: Migration, tables: number[]): Promise<PassResult> {
  const { source, target, plan } = migration;
  // A killed runner's last revision may yet commit.
  await target.run(`select from ${HOME}.migration for update`);
  await migration.load();
  if (!(await isSchemaMade(target))) return { changes: 0, tables: [] };
  migration.intake.follow();
  if (migration.record.back) await dropForwardPublication(migration);

  const again: Remaking = { tables: new Set(tables), definitions: new Set() };
  for (const setbacks = new Setbacks("overtaking", plan.wait.transactions); ;) {
    const token = await readCatalogToken(source);
    const { revisions } = migration.record;
    let revision: Revision | undefined;
    try {
      migration.step("ddl.look");
      return await withLook(migration, async (look) => {
        await stageWaiting(migration);
        revision = await planRevision(migration, look, again);
        return revise(migration, revision);
      });
    } catch (thrown) {
      const error = asError(thrown);
      if (await wasOvertaken(migration, error, token, revision)) {
        if (!setbacks.bear()) throw restless(error);
        if (migration.record.revisions !== revisions) again.definitions.clear();
        continue;
      }
      // What fails once the revision has committed is the next merge.
      if (!revision || migration.record.revisions !== revisions) throw error;
      const remade = fallBack(again, revision, error);
      if (remade === undefined) throw explained(error, revision);

      migration.emit({
        type: "note",
        code: "schema-retried",
        message: say`${sentence(problemOf(error))} Trying again, by creating anew: ${remade}.`,
      });
    }
  }
}

async function revise(migration: Migration, revision: Revision): Promise<PassResult> {
  const { source, target, plan, emit, features } = migration;
  const { look, before, now, survivors } = revision;
  const began = performance.now();
  const extract = features.extract.of(migration);
  const copied = look.catalog.tables.filter(({ oid }) => revision.copied.has(oid));
  const long = migration.hasFinished("bulk-copy") && (await describeLongCopy(source, copied, plan));
  if (long) emit({ type: "warning", code: "long-snapshot", message: long });
  await extract?.begin({ anew: false });
  const labels = await addLabels(target, before, now, survivors.matches);
  const merged = await applyRevision(migration, revision);
  await migration.load();
  migration.command.onCopiedWhole?.(copied);
  const message = describeRevision(revision, labels, { queued: !migration.hasFinished("bulk-copy") });
  if (message) emit({ type: "note", code: "schema-followed", message });
  if (!migration.hasFinished("bulk-copy")) return merged;

  const { changes, tables } = merged;
  if (changes > 0)
    emit({
      type: "merged",
      changes,
      staged: changes,
      lanes: 1,
      tables: tables.length,
      bytes: 0,
      milliseconds: Math.round(performance.now() - began),
    });
  await extract?.complete();
  await openToBackups(migration, migration.record);
  migration.checkedTo = look.snapshot.position;
  const rest = await mergeUpTo(migration, look.snapshot.position);
  await analyzeNewExpressions(target);
  return { changes: changes + rest.changes, tables: [...new Set([...tables, ...rest.tables])] };
}

/** Whether a further change on the source may be why it failed. */
async function wasOvertaken(
  migration: Using<"source" | "record">,
  error: Error,
  token: string,
  revision: Revision | undefined,
): Promise<boolean> {
  const { source, record } = migration;
  if (error instanceof TableRewritten || error instanceof SnapshotGone || error instanceof Evicted) return true;
  if (hasCode(error, SQLSTATE.deadlock)) return true;
  if (
    !(error instanceof Failure) ||
    error instanceof ConnectionLost ||
    error instanceof Interruption ||
    error instanceof Busy
  )
    return false;
  if ((await readCatalogToken(source)) === token) return false;
  return !revision || !isSame(revision.look.catalog, await readSourceCatalogNow(source, record));
}

/** Its slot is gone since Go Live. It would still make our deletes fail there, in a table that loses its key. */
async function dropForwardPublication({ target, plan }: Using<"target" | "plan">): Promise<void> {
  const notes = await readSourceNotes(target);
  if (notes) await dropPublication(target, notes.name, plan.wait.transactions);
}

const FIXES = {
  role: say`Make that role on the ${TARGET}, as rcdml prepare does`,
  privilege: say`Give the migrating role that privilege on the ${TARGET}`,
  extension: say`Create that extension on the ${TARGET}, as a role that may`,
  room: say`Drop what depends on it on the ${TARGET}`,
};

function explained(error: Error, revision: Revision): Error {
  if (!(error instanceof ServerError)) return error;
  const problem = say`Cannot follow the ${SOURCE}'s schema change. ${error.problem}`;
  const advice = (fix: Text): Text => joined([error.hint, say`Nothing is lost. ${fix}`]);
  if (error.sqlstate === SQLSTATE.lockNotAvailable)
    return new Busy(
      "busy",
      problem,
      advice(say`End the long transaction on the ${TARGET}, then run the same command again.`),
    );
  const lack = error.sqlstate === SQLSTATE.dependentObjects ? "room" : findLack(error, revision);
  const fix = lack
    ? say`${FIXES[lack]}, then run the same command again.`
    : say`Remove the cause, then run the same command again. Or copy what has changed anew, with: ${rcdml("bulk-copy", "--redo")}`;
  return new Refusal("schema-not-followed", problem, advice(fix), { cause: error });
}
