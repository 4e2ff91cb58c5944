import type { Entry } from "./archive.js";

/**
 * Reorders a dump for a target that has some of its partitioned tables already. There, `ATTACH PARTITION` makes any index of the
 * parent's that the partition lacks, and checks the parent's foreign keys. So each tree is put together from its leaves upwards,
 * and after the trees that it refers to.
 */
export function leavesFirst(
  entries: Entry[],
  needsOf: (entry: Entry) => Entry[],
  parents: Map<Entry, Entry[]>,
): Entry[] {
  const lineage = (table: Entry): Entry[] => [table, ...(parents.get(table) ?? []).flatMap(lineage)];
  const rootOf = (table: Entry): Entry => lineage(table).at(-1) as Entry;
  const tablesOf = (entry: Entry): Entry[] => needsOf(entry).filter(({ kind }) => kind.endsWith("TABLE"));

  const referred = new Map(
    entries
      .filter(({ kind }) => kind === "TABLE ATTACH")
      .flatMap((entry) =>
        tablesOf(entry)
          .map(rootOf)
          .map((root) => [root, [] as Entry[]]),
      ),
  );
  for (const key of entries.filter(({ kind }) => kind === "FK CONSTRAINT")) {
    const own = tablesOf(key).find(({ schema, tag }) => schema === key.schema && key.tag.startsWith(`${tag} `));
    if (own) referred.get(rootOf(own))?.push(...tablesOf(key).map(rootOf));
  }
  const [seen, trees] = [new Set<Entry>(), new Map<Entry, number>()];
  const visit = (root: Entry): void => {
    if (seen.has(root) || !referred.has(root)) return;
    seen.add(root);
    referred.get(root)?.forEach(visit);
    trees.set(root, trees.size);
  };
  [...referred.keys()].forEach(visit);

  const places = entries.flatMap((entry) => {
    // Of two equal indexes, ATTACH PARTITION takes the older for its parent's.
    const building = parents.has(entry) ? 1 : 2;
    const step = { "TABLE ATTACH": 0, INDEX: building, CONSTRAINT: building, "INDEX ATTACH": 3 }[entry.kind];
    if (step === undefined) return [];
    const isAttachment = entry.kind.endsWith(" ATTACH");
    const tables = (isAttachment ? [entry, ...needsOf(entry)] : [entry]).flatMap(tablesOf);
    const tree = tables[0] && trees.get(rootOf(tables[0]));
    return tree === undefined
      ? []
      : { entry, tree, step, depth: Math.max(...tables.map((table) => lineage(table).length)) - Number(isAttachment) };
  });
  places.sort((a, b) => a.tree - b.tree || b.depth - a.depth || a.step - b.step);
  const moved = new Set(places.map(({ entry }) => entry));
  const rest = entries.filter((entry) => !moved.has(entry));
  const at = rest.findLastIndex(({ beforeRows }) => beforeRows) + 1;
  return [...rest.slice(0, at), ...moved, ...rest.slice(at)];
}
