import type { Transforms } from "../../migration/features.js";
import type { TransformedComparison } from "../../verify/result.js";
import { buildTransformed, hasBegunBuilding, haveTransformsChanged, installTransforms } from "./build.js";
import { tryTransforms } from "./check.js";
import { readDerived } from "./merge.js";
import { inputsOf, readTransformed, readTransformCounts, type TransformedTable } from "./state.js";
import { dropLookupIndexes, dropTransformed, dropUnbuilt, dropWorkTables } from "./tables.js";
import { compareTransformed } from "./verify.js";

export const TRANSFORMS: Transforms = {
  try: tryTransforms,
  haveChanged: haveTransformsChanged,
  read: readDerived,
  dropUnbuilt,
  drop: async (target, named, again) => {
    const isChosen = (table: TransformedTable): boolean =>
      named === "all" || named.includes(table.into.oid) || inputsOf(table).some((oid) => again?.has(oid));
    await dropTransformed(target, isChosen);
  },
  install: installTransforms,
  hasBegunBuilding,
  build: buildTransformed,
  compare: async (migration, options) => {
    const found: TransformedComparison[] = [];
    for (const table of await readTransformed(migration.target))
      found.push(await compareTransformed(migration.servers, migration, table, await migration.pairs(), options));
    return found;
  },
  readRowCounts: readTransformCounts,
  remove: async (target, patience) => {
    // A table that is half built is of no use, and once it is empty its indexes are back in a moment.
    await dropUnbuilt(target);
    await dropLookupIndexes(target, patience);
    await dropWorkTables(target);
  },
};
