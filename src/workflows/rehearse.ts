import { Cutover } from "../cutover/cutover.js";
import { prove } from "../cutover/proof.js";
import { drain, freeze, ready, seal } from "../cutover/steps.js";
import { asError, asFailure, Failure, refusal } from "../errors.js";
import { reserveAndAwaitCopy } from "../features/adoption/rehearsing.js";
import { furnishScratch } from "../features/prepare/prepare.js";
import { compareQueriesIfKnown } from "../features/readiness/readiness.js";
import { noteContents } from "../features/rehearsal/borrowed.js";
import { warnOfLentDatabase } from "../features/rehearsal/leftovers.js";
import { scratchName } from "../features/rehearsal/scratch.js";
import { StandIn } from "../features/rehearsal/stand-in.js";
import { clearSource, connected, CopyVenue, Venue } from "../features/rehearsal/venue.js";
import { furnishForTenant } from "../features/tenant/scratch.js";
import { requireEqual } from "../migration/comparing/verify.js";
import type { Invocation, Migration } from "../migration/migration.js";
import { withMigration } from "../migration/opening/open.js";
import { UNPROVED } from "../migration/schema/definitions.js";
import { following } from "../migration/schema/schema-changes.js";
import { type LeftBehind, summarize, type Summary } from "../migration/summary.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { replicate } from "../phases/replicate.js";
import type { Address } from "../postgres/connect/address.js";
import { LOCK } from "../postgres/locks/advisory.js";
import { requireNoBlockers } from "../report/finding.js";
import type { QueryComparison } from "../report/queries.js";
import { lockRunner } from "../state/runner-lock.js";
import { readSourceNotes } from "../state/source-notes.js";
import { copySequences } from "../unreplicated/sequences.js";
import { joined, rcdml, say } from "../words.js";
import { adopt } from "./adopt.js";

export interface RehearseOptions {
  /** A database of the operator's, in place of one that is made and dropped. */
  scratch: Address | undefined;
  keep: boolean;
  /** The operator makes a copy, there or at the target's address: with this command, or while we wait. */
  adopt?: boolean | string | undefined;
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
        "other-migration",
        "The source is in a migration, and cannot be in a rehearsal too.",
        say`See where that stands with: ${rcdml("status")}`,
      );
    }
    // The scratch database will have none of the rows and sequences that a tenant may collide with.
    if (invocation.plan.tenant)
      await withMigration(invocation, { exclusive: false }, async ({ tenant }) =>
        requireNoBlockers((await tenant?.check({ counts: false }))?.findings ?? []),
      );
    const venue = options.adopt
      ? new CopyVenue(invocation, options.scratch ?? invocation.addresses.target)
      : new Venue(invocation, await scratchName(holder), options.scratch);
    await venue.open(holder);

    const addresses = { source: invocation.addresses.source, target: venue.address };
    const rehearsing = {
      ...invocation,
      addresses,
      plan: { ...invocation.plan, extract: venue.extract },
      scratch: venue.address.dbname,
    };
    const begin = (): Promise<Omit<Rehearsal, "kept">> =>
      withMigration(rehearsing, { exclusive: true, monitored: true }, (migration) => play(migration, options));
    const outcome = await (options.adopt ? reserveAndAwaitCopy(rehearsing, options.adopt).then(begin) : begin()).catch(
      asError,
    );

    invocation.emit({ type: "step", step: "rehearse.remove" });
    const kept = await venue.clear(options).catch((error: unknown) => {
      if (!(error instanceof Failure)) throw error;
      throw error
        .within(joined([outcome instanceof Error && asFailure(outcome).words, "The rehearsal is not wholly removed"]))
        .advising(say`Its slot may be holding WAL on the source. Remove it with: ${rcdml("abort", "--rehearsal")}`);
    });
    if (!(outcome instanceof Error)) return { ...outcome, kept };
    const left =
      kept && !options.adopt
        ? `The scratch database ${kept} is kept.`
        : "The rehearsal is removed, and the source is as it was found.";
    throw asFailure(outcome).advising(say`That was a rehearsal. ${left} To start another: ${rcdml("rehearse")}`);
  });
}

/** Removes what a killed rehearsal left, and says whether the source was in one. */
export function abortRehearsal(invocation: Invocation): Promise<boolean> {
  return connected(invocation, "source", invocation.addresses.source, "rehearsal", async (holder) => {
    await lockRunner(holder, LOCK.rehearsal);
    const [notes, name] = [await readSourceNotes(holder), await scratchName(holder)];
    // There need be no target yet.
    if (notes?.reserved) await clearSource(invocation);
    else if (invocation.lacksTarget) throw invocation.lacksTarget;
    else await new Venue(invocation, name, undefined).clear({ keep: false });
    if (!notes?.reserved) warnOfLentDatabase(invocation.emit, notes?.scratch, name);
    return notes?.scratch !== undefined;
  });
}

async function play(migration: Migration, options: RehearseOptions): Promise<Omit<Rehearsal, "kept">> {
  if (options.adopt) await adopt(migration);
  else if (migration.tenant) {
    if (!migration.stored) await furnishForTenant(migration);
    await replicate(migration);
    await bulkCopy(migration);
  } else {
    if (!options.scratch && !migration.stored) await furnishScratch(migration);
    await replicate(migration);
    if (options.scratch) await noteContents(migration.target);
    await bulkCopy(migration);
  }
  if (migration.record.pauseMs === null) await following(migration, () => timeCutover(new Cutover(migration, StandIn)));
  await requireEqual(migration);
  // Verify has merged more rows, and a database that is kept must take inserts.
  if (!migration.tenant) await copySequences(migration);
  const { tables, rules, phaseMs, pauseMs, leftBehind, leftBehindTables } = await summarize(migration);
  const queries = migration.tenant ? null : await compareQueriesIfKnown(migration);
  return { tables, rules, phaseMs, leftBehind, leftBehindTables, queries, pauseMs: pauseMs ?? 0 };
}

/** The steps of `run`'s cutover, behind a fence that stops no write. It records as the pause how long the frozen part took. */
async function timeCutover(cutover: Cutover): Promise<void> {
  const { migration } = cutover;
  cutover.kept.proved = UNPROVED;
  let began = migration.begin("downtime");
  await ready(cutover);
  migration.step("rehearse.cutover");
  const frozenAt = performance.now();
  const { marker } = await freeze(cutover);
  await migration.end("downtime", began);

  began = migration.begin("merge");
  await drain(cutover, marker.position);
  await migration.end("merge", began);

  began = migration.begin("go-live");
  await seal(cutover, await prove(cutover));
  await migration.end("go-live", began, { pauseMs: Math.round(performance.now() - frozenAt) });
}
