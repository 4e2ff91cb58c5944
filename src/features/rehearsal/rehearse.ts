import { amend, asError, Failure, refusal } from "../../errors.js";
import { requireEqual } from "../../migration/comparing/verify.js";
import { readCutover } from "../../migration/cutover.js";
import type { Invocation, Migration } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { type LeftBehind, summarize, type Summary } from "../../migration/summary.js";
import { bulkCopy } from "../../phases/bulk-copy.js";
import { replicate } from "../../phases/replicate.js";
import type { Address } from "../../postgres/connect/address.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import type { QueryComparison } from "../../report/queries.js";
import { lockRunner } from "../../state/runner-lock.js";
import { readSourceNotes } from "../../state/source-notes.js";
import { noteContents } from "./borrowed.js";
import { dryCutover } from "./dry-cutover.js";
import { warnOfLentDatabase } from "./leftovers.js";
import { scratchName } from "./scratch.js";
import { connected, Stage } from "./stage.js";

export interface RehearseOptions {
  /** A database of the operator's, in place of one that is made and dropped. */
  scratch: Address | undefined;
  keep: boolean;
}

export interface Rehearsal extends Pick<Summary, "tables" | "rules" | "phaseMs">, LeftBehind {
  /** What the real run should see. */
  pauseMs: number;
  /** Null if the source keeps no statistics of its statements. */
  queries: QueryComparison | null;
  /** The scratch database, if it stays. */
  kept: string | null;
}

/** The whole migration into a scratch database, with no freeze and no switch. It removes itself, however it ends. */
export function rehearse(invocation: Invocation, options: RehearseOptions): Promise<Rehearsal> {
  return connected(invocation, "source", invocation.addresses.source, "rehearsal", async (holder) => {
    await lockRunner(holder, LOCK.rehearsal);
    const notes = await readSourceNotes(holder);
    if (notes && notes.scratch === undefined) {
      throw refusal(
        "The source is in a migration, and cannot be in a rehearsal too.",
        "See where that stands with: rcdml status",
      );
    }
    const stage = new Stage(invocation, await scratchName(holder), options.scratch);
    invocation.emit({ type: "step", step: "rehearse.scratch" });
    await stage.requireOwnDatabase(holder);
    await stage.confirmLeftovers(holder);
    await stage.clear({ keep: false });
    await stage.make();

    const addresses = { source: invocation.addresses.source, target: stage.address };
    const rehearsing = {
      ...invocation,
      addresses,
      plan: { ...invocation.plan, extract: stage.extract },
      scratch: stage.address.dbname,
    };
    const outcome = await withMigration(rehearsing, { exclusive: true, monitored: true }, (migration) =>
      play(migration, options),
    ).catch(asError);

    invocation.emit({ type: "step", step: "rehearse.remove" });
    const kept = await stage.clear(options).catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
      throw amend(error, {
        before: `${outcome instanceof Error ? `${outcome.message}\n` : ""}The rehearsal is not wholly removed: `,
        after: "\nIts slot may be holding WAL on the source. Remove it with: rcdml abort --rehearsal",
      });
    });
    if (!(outcome instanceof Error)) return { ...outcome, kept };
    const left = kept
      ? `The scratch database ${kept} is kept.`
      : "The rehearsal is removed, and the source is as it was found.";
    throw amend(outcome, { after: `\nThat was a rehearsal. ${left} To start another: rcdml rehearse` });
  });
}

/** Removes what a killed rehearsal left, and says whether the source was in one. */
export function abortRehearsal(invocation: Invocation): Promise<boolean> {
  return connected(invocation, "source", invocation.addresses.source, "rehearsal", async (holder) => {
    await lockRunner(holder, LOCK.rehearsal);
    const [notes, name] = [await readSourceNotes(holder), await scratchName(holder)];
    await new Stage(invocation, name, undefined).clear({ keep: false });
    warnOfLentDatabase(invocation.emit, notes?.scratch, name);
    return notes?.scratch !== undefined;
  });
}

async function play(migration: Migration, { scratch }: RehearseOptions): Promise<Omit<Rehearsal, "kept">> {
  if (!scratch && !migration.stored) await migration.features.prepare.furnish(migration);
  await replicate(migration);
  if (scratch) await noteContents(migration.target);
  await bulkCopy(migration);
  if (migration.record.pauseMs === null) await dryCutover(migration);
  await requireEqual(migration);
  // Verify has merged more rows, and a database that is kept must take inserts.
  await (await readCutover(migration)).sequences.copy();
  const { tables, rules, phaseMs, pauseMs, leftBehind, leftBehindTables } = await summarize(migration);
  const queries = await migration.features.readiness.queries(migration);
  return { tables, rules, phaseMs, leftBehind, leftBehindTables, queries, pauseMs: pauseMs ?? 0 };
}
