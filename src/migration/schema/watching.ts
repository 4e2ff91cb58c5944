import { readTargetCatalog } from "../../catalog/baseline.js";
import { digestOf } from "../../catalog/objects.js";
import { readSourceCatalogNow, type SourceCatalog } from "../../catalog/source.js";
import {
  agreeing,
  type Disagreement,
  findDisagreements,
  levelling,
  type Parts,
  readSourceParts,
  readTargetParts,
} from "../../catalog/watch.js";
import { asError, Refusal } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { printable } from "../../report/text.js";
import { readWatch, saveWatch, type Watch } from "../../state/watch.js";
import { joined, rcdml, say, SOURCE, TARGET } from "../../words.js";
import type { Using } from "../migration.js";

/** Both sides' definitions. The source's stood still while they were read, and while `meanwhile` ran. */
export async function readBothSides(
  migration: Sides & Using<"record" | "features" | "readTables">,
  meanwhile?: () => Promise<void>,
): Promise<{ catalog: SourceCatalog; now: Parts }> {
  const { source, record } = migration;
  for (let before = await readSourceCatalogNow(source, record); ;) {
    // Printing a view locks its tables, and printing any definition fails if it is dropped just then.
    const parts = await migration
      .readTables("read the definitions", (sides) => readSourceParts(sides, before, record.selection))
      .catch(asError);
    await meanwhile?.();
    const catalog = await readSourceCatalogNow(source, record);
    const stood = digestOf(catalog.definitions) === digestOf(before.definitions);
    if (parts instanceof Error && (stood || !(parts instanceof ServerError))) throw parts;
    if (stood && !(parts instanceof Error))
      return { catalog, now: { source: parts, target: await readTargetSide(migration, catalog) } };
    before = catalog;
  }
}

export async function readTargetSide(
  { target, features }: Using<"target" | "features">,
  catalog: SourceCatalog,
): Promise<Parts["target"]> {
  const derived = (await features.transforms.read(target)).map(({ into }) => into.label);
  return readTargetParts(target, catalog, derived, await readTargetCatalog(target));
}

async function readTargetAlone(
  migration: Sides & Using<"record" | "features">,
): Promise<{ catalog: SourceCatalog; now: Parts }> {
  const catalog = await readSourceCatalogNow(migration.source, migration.record);
  return { catalog, now: { source: new Map(), target: await readTargetSide(migration, catalog) } };
}

/** Notes the source's definitions, and the target's too once they are `made`, unless that has been done. */
export async function beginWatch(
  migration: Sides & Using<"record" | "features" | "readTables">,
  { made }: { made: boolean },
): Promise<Watch> {
  const before = await readWatch(migration.target);
  if (before && (before.target || !made)) return before;
  // A copy that is finished from an extract or from raw copies must not wait for the source's tables.
  const { catalog, now } = before ? await readTargetAlone(migration) : await readBothSides(migration);
  const found = agreeing(now, catalog);
  const watch = { ...(before ?? found), target: made ? found.target : undefined };
  await saveWatch(migration.target, watch);
  return watch;
}

/** Before the freeze, and inside it if the target's catalog has been written to. */
export async function requireAgreement(migration: Sides & Using<"record" | "features" | "readTables">): Promise<void> {
  const watch = await beginWatch(migration, { made: true });
  const open = findDisagreements(watch, (await readBothSides(migration)).now);
  if (open.length === 0) return;
  const on = (side: Disagreement["changed"]): string =>
    listed(namesOf(open.filter(({ changed }) => changed === side)), 10);
  const { early, late } = levelling(open.filter(({ source }) => !source?.routine));
  const sql = [...early.map(({ sql }) => sql), ...late.map(({ create }) => create)];
  throw new Refusal(
    "schema-not-followed",
    joined([
      on("source") &&
        say`The ${SOURCE}'s definitions have changed, and the ${TARGET}'s have not followed: ${on("source")}.`,
      on("target") &&
        say`The ${TARGET}'s definitions were changed or dropped there, and not on the ${SOURCE}: ${on("target")}.`,
    ]),
    joined([
      sql.length > 0 &&
        say`On the ${TARGET}, this would do as the ${SOURCE} does:\n  ${printable(sql.slice(0, 20).join(";\n  "))};`,
      say`Nothing is lost. Make the same change on the ${TARGET}, then run the same command again. If the ${TARGET} is as you want it, first run: ${rcdml("bulk-copy", "--redo")}`,
    ]),
  );
}

/** For a `--redo` that has nothing else to do. A change that has not been looked at yet stays on the watch. */
export async function acceptDisagreements(
  migration: Sides & Using<"record" | "emit" | "features" | "readTables">,
  { seen = false } = {},
): Promise<void> {
  const watch = await readWatch(migration.target);
  if (!watch?.target) return;
  const { catalog, now } = await readBothSides(migration);
  const open = findDisagreements(watch, now);
  if (open.length === 0 || !(seen || watch.seen === digestOf(catalog.definitions))) return;
  await saveWatch(migration.target, agreeing(now, catalog));
  migration.emit({
    type: "warning",
    code: "schema-not-followed",
    message: say`The ${TARGET} stays as it is, unlike the ${SOURCE}, in ${listed(namesOf(open), 10)}.`,
  });
}

export function namesOf(disagreements: Disagreement[]): string[] {
  return disagreements.map(({ name }) => name);
}
