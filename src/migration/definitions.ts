import { describeDefinition, findDivergence, readTargetDefinitions } from "../catalog/baseline.js";
import type { SourceCatalog } from "../catalog/source.js";
import { revalidateInheritedChecks } from "../copy/inherited-checks.js";
import { copyUserMappings } from "../copy/user-mappings.js";
import { Refusal } from "../errors.js";
import { counted, listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connection.js";
import { readBaseline, saveBaseline } from "../state/record.js";
import { isMirrored } from "../state/tables.js";
import { readLoneConstraints } from "../verify/unchecked-constraints.js";
import type { Migration } from "./migration.js";

/** The last step of a clone: what is not in the queue, and a note of how the target's definitions then stand. */
export async function finishClone(migration: Migration): Promise<void> {
  const { target, isClone } = migration;
  if (!isClone) return;
  await copyUserMappings(migration);
  await revalidateInheritedChecks(migration);
  if ((await readBaseline(target)) === null) await saveBaseline(target, await readTargetDefinitions(target));
}

/** A clone's definitions must still be the source's. Those that the operator made are the operator's affair. */
export async function requireSameDefinitions(migration: Migration, catalog: SourceCatalog): Promise<void> {
  const { source, emit } = migration;
  const { broken, added } = await findDivergence(migration, catalog.definitions);
  // An index that is not unique decides nothing but speed.
  const spare = await readSpareIndexes(source);
  const serious = broken.filter(({ object, part }) => !spare.has(`${object} ${part}`));
  const others = [...added, ...broken.filter((each) => !serious.includes(each)).map(describeDefinition)];
  if (others.length > 0)
    emit({
      type: "warning",
      message: `These were added, dropped or given other grants or options on the target since the copy, and stay so: ${listed(others, 10)}.`,
    });
  if (serious.length === 0) return;
  throw new Refusal(
    `The target's definitions differ from the source's: ${listed([...new Set(serious.map(describeDefinition))], 10)} was changed or dropped there since the copy.\n` +
      "The source is taking writes. To make it again, run: rcdml bulk-copy --redo\nIf it is meant, run rcdml verify, and add --no-verify to this command.",
  );
}

async function readSpareIndexes(source: Connection): Promise<Set<string>> {
  return new Set(
    await source.values<string>(`
      select format('%I.%I index %s', nspname, t.relname, i.relname)
      from pg_index join pg_class i on i.oid = indexrelid join pg_class t on t.oid = indrelid
      join pg_namespace n on n.oid = t.relnamespace where not indisunique and not indisexclusion`),
  );
}

/**
 * Rows are written in replica mode, where a foreign key or a deferrable constraint that only this side has is not checked.
 * Says whether there was any to check.
 */
export async function requireConstraintsHold(migration: Migration): Promise<boolean> {
  const pairs = [...(await migration.pairs()).values()].filter((pair) => !isMirrored(pair));
  const lone = await readLoneConstraints(
    migration,
    pairs.map(({ into }) => into.oid),
    migration.record.selection.lenientKeys,
  );
  for (const { name, breaches } of lone) {
    const count = await migration.readTables(`check ${name}`, ({ target }) =>
      target.value<number>(`select count(*) from ${breaches}`),
    );
    if (count === 0) continue;
    throw new Refusal(
      `The target has ${name}, which the source lacks or has not validated, and ${counted(count, "row")} would break it.\n` +
        "Correct those rows on the source, or drop that constraint on the target. Then run the same command again.",
    );
  }
  return lone.length > 0;
}
