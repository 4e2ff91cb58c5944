import { dropPublication } from "../../changes/publication.js";
import { ownerOf } from "../../copy/definitions/ownership.js";
import type { Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { saveHandovers } from "./handovers.js";
import { definitionOf, digestOf, narrowed, putPublication, readContents, readPublications } from "./publications.js";

/** Makes the target's publications the source's, as far as it has their tables. */
export async function copyPublications(migration: Migration): Promise<void> {
  const { source, target, servers, record, plan, emit } = migration;
  const warn = (message: string): void => emit({ type: "warning", code: "consumer", message });
  const [originals, present, here, there] = await Promise.all([
    readPublications(source, servers.source),
    readPublications(target, servers.target),
    readContents(source),
    readContents(target),
  ]);
  const [onSource, onTarget] = [here, there].map(({ tables }) => new Set(tables.map(qualified)));
  const added = originals.filter(({ name }) => !present.some((each) => each.name === name)).map(({ name }) => name);
  const made = [...new Set([...(record.selection.handovers?.made ?? []), ...added])];
  await saveHandovers(migration, { made });
  for (const name of made)
    if (!originals.some((each) => each.name === name)) await dropPublication(target, name, plan.wait.transactions);

  for (const original of originals) {
    const before = present.find(({ name }) => name === original.name);
    const owner = (record.back && before?.owner) || ownerOf(original.owner, record.selection);
    // In a rollback, the old source goes on publishing what never left it.
    const wanted = original.allTables
      ? narrowed({ ...original, owner }, there, servers.target)
      : {
          ...original,
          owner,
          schemas: [
            ...original.schemas.filter((schema) => there.schemas.includes(schema)),
            ...(before?.schemas.filter((schema) => !here.schemas.includes(schema)) ?? []),
          ],
          tables: [
            ...original.tables.filter((table) => onTarget?.has(qualified(table))),
            ...(before?.tables.filter((table) => !onSource?.has(qualified(table))) ?? []),
          ],
        };
    if (!before || definitionOf(before) !== definitionOf(wanted))
      await putPublication(target, wanted, plan.wait.transactions);
    const whole = here.tables.filter(({ schema }) => original.allTables || original.schemas.includes(schema));
    const left = [...new Set([...original.tables, ...whole].map(qualified))].filter((name) => !onTarget?.has(name));
    if (left.length > 0)
      warn(
        `The publication ${original.name} loses the tables that do not move, whose changes will stop: ${listed(left)}.`,
      );
  }
  for (const { name, owner } of await readPublications(target, servers.target)) {
    const original = originals.find((each) => each.name === name);
    if (original && added.includes(name) && owner !== ownerOf(original.owner, record.selection))
      warn(`The new publication ${name} belongs to ${owner}, which may not give it to ${original.owner}.`);
  }
  await saveHandovers(migration, { digest: digestOf(originals) });
}
