import { dropPublication } from "../../changes/publication.js";
import { ownerOf } from "../../copy/definitions/ownership.js";
import type { Migration } from "../../migration/migration.js";
import { qualified, type QualifiedName } from "../../postgres/sql/identifiers.js";
import { readStoredTables } from "../../state/tables.js";
import { readOthersSlots } from "./slots.js";
import { handoversOf, saveHandovers } from "./handovers.js";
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
  // Then a publication only gains, since nothing tells who reads which.
  const isShared = !record.back && (await readOthersSlots(target, handoversOf(record))).length > 0;
  const moving = new Set((await readStoredTables(target)).map(qualified));
  for (const name of isShared ? [] : made)
    if (!originals.some((each) => each.name === name)) await dropPublication(target, name, plan.wait.transactions);

  for (const original of originals) {
    const before = present.find(({ name }) => name === original.name);
    const owner = (record.back && before?.owner) || ownerOf(original.owner, record.selection);
    const members = original.tables.filter(
      (table) => onTarget?.has(qualified(table)) && (!isShared || !before || moving.has(qualified(table))),
    );
    const isReplaced = (table: QualifiedName): boolean =>
      isShared
        ? members.some((each) => qualified(each) === qualified(table))
        : onSource?.has(qualified(table)) === true;
    // In a rollback, the old source goes on publishing what never left it.
    const wanted = original.allTables
      ? narrowed({ ...original, owner }, there, servers.target)
      : {
          ...original,
          owner,
          schemas: [
            ...original.schemas.filter((schema) => there.schemas.includes(schema)),
            ...(before?.schemas.filter((schema) => !(isShared ? original : here).schemas.includes(schema)) ?? []),
          ],
          tables: [...members, ...(before?.tables.filter((table) => !isReplaced(table)) ?? [])],
        };
    if (!before || definitionOf(before) !== definitionOf(wanted))
      await putPublication(target, wanted, plan.wait.transactions);
  }
  for (const { name, owner } of await readPublications(target, servers.target)) {
    const original = originals.find((each) => each.name === name);
    if (original && added.includes(name) && owner !== ownerOf(original.owner, record.selection))
      warn(`The new publication ${name} belongs to ${owner}, which may not give it to ${original.owner}.`);
  }
  await saveHandovers(migration, { digest: digestOf(originals) });
}
