import type { PassResult } from "../../apply/pass.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { readSourceCatalogNow } from "../../catalog/source.js";
import { dropPublication } from "../../changes/publication.js";
import { asError, Busy, ConnectionLost, culpritsOf, Failure, Interruption, Refusal } from "../../errors.js";
import { mergeUpTo, stageWaiting } from "../../migration/catch-up.js";
import { Migration } from "../../migration/migration.js";
import { mayBeWrongGuess, restless } from "../../migration/schema-changes.js";
import { TableRewritten } from "../../postgres/snapshot.js";
import { hasCode, ServerError, SnapshotGone, SQLSTATE } from "../../postgres/sqlstate.js";
import { describeLongCopy } from "../../preflight/long-tables.js";
import { readSourceNotes } from "../../state/source-notes.js";
import { isSchemaMade } from "../../state/tasks.js";
import { applyRevision } from "./apply.js";
import { addLabels } from "./definitions/labels.js";
import { isSame, withLook } from "./look.js";
import { planRevision, type Revision } from "./revision.js";
import { describeRevision } from "./wording.js";

/** Brings the target's definitions, and its rows with them, to where the source is now. */
export async function follow(migration: Migration, tables: number[]): Promise<PassResult> {
  const { source, target, plan } = migration;
  // A killed runner's last revision may yet commit.
  await target.run("select from rcdml.migration for update");
  await migration.load();
  if (!(await isSchemaMade(target))) return { changes: 0, tables: [] };
  migration.intake.follow();
  if (migration.record.back) await dropForwardPublication(migration);

  const again = new Set(tables);
  for (const giveUpAt = Date.now() + plan.wait.transactions; ;) {
    const [began, token] = [Date.now(), await readCatalogToken(source)];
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
      const suspects = mayBeWrongGuess(error) ? culpritsOf(error).filter((oid) => revision?.kept.has(oid)) : [];
      if (await wasOvertaken(migration, error, token, revision)) {
        if (began > giveUpAt) throw restless(error);
      } else if (suspects.length > 0) {
        migration.emit({ type: "note", message: `${error.message.split("\n")[0]} So its rows are copied again.` });
        suspects.forEach((oid) => again.add(oid));
      } else throw revision ? explained(error) : error;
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
  if (long) emit({ type: "warning", message: long });
  await extract?.begin({ anew: false });
  const labels = await addLabels(target, before, now, survivors.matches);
  const merged = await applyRevision(migration, revision);
  await migration.load();
  migration.command.onCopiedWhole?.(copied);
  const message = describeRevision(revision, labels, { queued: !migration.hasFinished("bulk-copy") });
  if (message) emit({ type: "note", message });
  if (!migration.hasFinished("bulk-copy")) return merged;

  const { changes, tables } = merged;
  if (changes > 0)
    emit({
      type: "merged",
      changes,
      staged: changes,
      tables: tables.length,
      bytes: 0,
      milliseconds: Math.round(performance.now() - began),
    });
  await extract?.complete();
  migration.checkedTo = look.snapshot.position;
  const rest = await mergeUpTo(migration, look.snapshot.position);
  return { changes: changes + rest.changes, tables: [...new Set([...tables, ...rest.tables])] };
}

/** Whether a further change on the source may be why it failed. */
async function wasOvertaken(
  migration: Migration,
  error: Error,
  token: string,
  revision: Revision | undefined,
): Promise<boolean> {
  const { source, record } = migration;
  if (error instanceof TableRewritten || error instanceof SnapshotGone || hasCode(error, SQLSTATE.deadlock))
    return true;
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
async function dropForwardPublication({ target, plan }: Migration): Promise<void> {
  const notes = await readSourceNotes(target);
  if (notes) await dropPublication(target, notes.name, plan.wait.transactions);
}

function explained(error: Error): Error {
  if (!(error instanceof ServerError)) return error;
  const problem = `Cannot follow the source's schema change. ${error.message.replace(/\n(What is finished|Nothing was changed)\b.*/, "")}`;
  if (error.code === SQLSTATE.lockNotAvailable)
    return new Busy(
      `${problem}\nNothing is lost. End the long transaction on the target, then run the same command again.`,
    );
  const fix = /role ".*" does not exist/.test(error.message)
    ? "Make that role on the target, as rcdml prepare does, then run the same command again."
    : "Remove the cause, then run the same command again. Or copy what has changed anew, with: rcdml bulk-copy --redo";
  return new Refusal(`${problem}\nNothing is lost. ${fix}`, { cause: error });
}
