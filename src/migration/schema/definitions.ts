import {
  describeDefinition,
  findDivergence,
  readTargetCatalog,
  readTargetDefinitions,
} from "../../catalog/baseline.js";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { type CatalogDefinition, digestOf } from "../../catalog/objects.js";
import type { SourceCatalog } from "../../catalog/source.js";
import { revalidateInheritedChecks } from "../../copy/definitions/inherited-checks.js";
import { validateChecks } from "../../copy/definitions/unsteady-checks.js";
import { copyUserMappings } from "../../copy/definitions/user-mappings.js";
import { CUT_OVER, Refusal } from "../../errors.js";
import { counted, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { comparableName } from "../../postgres/sql/identifiers.js";
import { hasDump, readBaseline, saveBaseline, type TargetProof } from "../../state/record.js";
import { hasRawCopy } from "../../state/tables.js";
import { readLoneConstraints } from "../../verify/unchecked-constraints.js";
import { joined, rcdml, say, SOURCE, TARGET } from "../../words.js";
import type { Migration, Using } from "../migration.js";
import { requireSameSchema } from "../syncing/catch-up.js";
import { describeExposed, findExposed, guardTarget } from "./target-guard.js";
import { beginWatch, requireAgreement } from "./watching.js";
import { namingIn, type Renaming } from "../../postgres/sql/renames.js";

/** The last step of making the target's definitions: what is not in the queue, and a note of how they then stand. */
export async function finishDefinitions(migration: Migration): Promise<void> {
  if (migration.isClone) {
    await copyUserMappings(migration);
    await revalidateInheritedChecks(migration);
  }
  await noteDefinitions(migration);
}

/** Unless that has been done. From then on, a change on the target is noticed. */
export async function noteDefinitions(migration: Migration): Promise<void> {
  const { target, record } = migration;
  await guardTarget(migration, "alterations");
  if (!hasDump(record.selection)) await beginWatch(migration, { made: true });
  else if ((await readBaseline(target)) === null) await saveBaseline(target, await readTargetDefinitions(target));
}

export const UNPROVED: TargetProof = { token: "", digest: "", revisions: -1 };

/**
 * Requires that the target's definitions are right, and that its guard has held. Returns how its catalog then stood. Given what
 * an earlier call has `proved`, it does only as much as the `token` calls for.
 */
export async function proveTarget(migration: Migration, proved?: TargetProof, token?: string): Promise<TargetProof> {
  const { target, record } = migration;
  const { revisions } = record;
  if (proved?.revisions !== revisions) proved = undefined;
  token ??= await readCatalogToken(target);
  if (proved?.token === token) return proved;
  // Our own work can change the token: a TRUNCATE, or a trigger that a merge sets aside.
  const [definitions, exposed] = await Promise.all([readTargetCatalog(target), findExposed(migration)]);
  const digest = digestOf(definitions);
  if (proved?.digest !== digest)
    await requireSameSchema(migration, (catalog) => compare(migration, catalog, definitions));
  if (exposed.length > 0)
    throw new Refusal(
      "target-written",
      describeExposed(exposed),
      say`Nothing is lost. To compare its rows again, run: ${CUT_OVER}`,
    );
  return { token, digest, revisions };
}

function compare(
  migration: Sides & Using<"record" | "emit" | "features" | "readTables">,
  catalog: SourceCatalog,
  found: CatalogDefinition[],
): Promise<void> {
  return hasDump(migration.record.selection)
    ? requireSameDefinitions(migration, catalog, found)
    : requireAgreement(migration);
}

/** A clone's definitions must be the source's, and so must the old source's in a rollback. */
async function requireSameDefinitions(
  migration: Sides & Using<"record" | "emit">,
  catalog: SourceCatalog,
  found: CatalogDefinition[],
): Promise<void> {
  const { source, target, record, emit } = migration;
  const { broken, extra, added } = await findDivergence(migration, catalog.definitions, record.selection, [], {
    found,
    adopted: record.back,
  });
  const [theirs, ours] = await Promise.all([readTuning(source, target), readTuning(target)]);
  const among = (tuning: Set<string>) => (each: CatalogDefinition) =>
    !tuning.has(comparableName(`${each.object} ${each.part}`));
  const [changed, surplus] = [broken.filter(among(theirs)), extra.filter(among(ours))].map((some) => [
    ...new Set(some.map(describeDefinition)),
  ]) as [string[], string[]];
  const others = [...added, ...broken.map(describeDefinition)].filter(
    (name) => ![...changed, ...surplus].includes(name),
  );
  if (others.length > 0)
    emit({
      type: "warning",
      code: "definitions-differ",
      message: say`These were added, dropped or given other grants or options on the ${TARGET} since the copy, and stay so: ${listed(others, 10)}.`,
    });
  if (changed.length + surplus.length === 0) return;
  const problems = [
    changed.length > 0 &&
      `${listed(changed, 10)} ${changed.length > 1 ? "were" : "was"} changed or dropped there since the copy`,
    surplus.length > 0 && `${listed(surplus, 10)} ${surplus.length > 1 ? "were" : "was"} added there`,
  ];
  const remake = record.back
    ? say`Make it again on the ${TARGET}, as the ${SOURCE} has it, then run the same command again.`
    : say`To make it again, run: ${rcdml("bulk-copy", "--redo")}`;
  throw new Refusal(
    "definitions-differ",
    say`The ${TARGET}'s definitions differ from the ${SOURCE}'s: ${problems.filter(Boolean).join("; ")}.`,
    joined([
      surplus.length > 0 &&
        say`Drop what was added, or add it on the ${SOURCE} instead. Then run the same command again.`,
      changed.length > 0 && remake,
      "If it is meant, run rcdml verify, and add --no-verify to this command.",
    ]),
  );
}

/** An index that is not unique, and extended statistics, decide nothing but speed. */
async function readTuning(connection: Connection, into: Renaming = { renames: [] }): Promise<Set<string>> {
  const names = await connection.values<string>(`
      select format('%I.%I %s', ${namingIn(into, "nspname")}, t.relname, part)
      from (select indrelid, 'index ' || relname from pg_index join pg_class on oid = indexrelid where not indisunique and not indisexclusion
            union all select stxrelid, 'statistics ' || stxname from pg_statistic_ext) tuning (relation, part)
      join pg_class t on t.oid = relation join pg_namespace n on n.oid = relnamespace`);
  return new Set(names.map(comparableName));
}

/**
 * Rows are written in replica mode, where a foreign key or a deferrable constraint that only this side has is not checked.
 */
export async function requireConstraintsHold(
  migration: Sides & Using<"record" | "pairs" | "readTables">,
  first?: () => Promise<void>,
): Promise<void> {
  const pairs = [...(await migration.pairs()).values()].filter((pair) => !hasRawCopy(pair));
  const lone = await readLoneConstraints(
    migration,
    pairs.map(({ into }) => into.oid),
    migration.record.selection.lenientKeys,
  );
  if (lone.length > 0) await first?.();
  for (const { name, breaches } of lone) {
    const count = await migration.readTables(`check ${name}`, ({ target }) =>
      target.value<number>(`select count(*) from ${breaches}`),
    );
    if (count === 0) continue;
    throw new Refusal(
      "constraint",
      say`The ${TARGET} has ${name}, which the ${SOURCE} lacks or has not validated, and ${counted(count, "row")} would break it.`,
      say`Correct those rows on the ${SOURCE}, or drop that constraint on the ${TARGET}. Then run the same command again.`,
    );
  }
}

/** Validates the checks that were left NOT VALID for our writes on the `target` of these sides. */
export async function tightenChecks(
  { record: { selection }, plan, emit }: Using<"record" | "plan" | "emit">,
  sides: Sides,
): Promise<void> {
  if (!hasDump(selection) || !selection.session) return;
  for (const message of await validateChecks(sides, selection.session, plan.wait.transactions))
    emit({ type: "warning", code: "target-written", message });
}
