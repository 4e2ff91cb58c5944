import { isDeepStrictEqual } from "node:util";
import { readSourceTables } from "../../catalog/source.js";
import { dropRawCopies, readRawCopied } from "../../copy/rows/raw-copies.js";
import { Difference, redoCommand, Refusal } from "../../errors.js";
import { runQueue } from "../../migration/copying/copy-rows.js";
import type { Migration, Using } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { requireNoBlockers } from "../../report/finding.js";
import { dismissWorkers } from "../../state/controls.js";
import { rawCopyName, readTableStates, tablesWithRows } from "../../state/tables.js";
import { addTasks, REPLAN } from "../../state/tasks.js";
import { say, sentence } from "../../words.js";
import { planTransforms, type TransformPlan } from "./planning/plan.js";
import { columnDefinitions } from "./planning/raw-copies.js";
import { readSessionDefaults } from "./planning/session-defaults.js";
import {
  addTransformed,
  inputsOf,
  readTransformed,
  type TransformedDefinition,
  type TransformedTable,
} from "./state.js";
import { completeTransformed, dropTransformed, dropUnbuilt } from "./tables.js";
import { prepareTransformed } from "./tasks.js";

/** The plan's rules are not those that the target has been built with. */
export function haveTransformsChanged({ transforms, record }: Using<"record" | "transforms">): boolean {
  return !isDeepStrictEqual(transforms, record.selection.transforms ?? []);
}

/**
 * Makes the raw copies and the outputs those that today's rules call for, in a transaction begun with `REPLAN`. An output
 * stays if neither it nor its rows have changed. `emptied` says that every table's rows are about to be loaded again.
 */
export async function installTransforms(
  migration: Connected & Using<"record" | "hasTransforms" | "save" | "transforms" | "plan">,
  { emptied = false } = {},
): Promise<void> {
  if (!migration.hasTransforms) return;
  const { target, record, transforms } = migration;
  const [defaults, catalog] = [
    await readSessionDefaults(migration.servers.target, migration.plan.timezone),
    await readSourceTables(migration.source, record),
  ];
  const states = await readTableStates(target);
  const empty = new Set(states.filter(({ position }) => emptied || position === null).map(({ table }) => table.oid));
  const known = new Set(states.map(({ table }) => table.oid));
  // A partition that is newer than the copy is a schema change, which has its own way on.
  catalog.chosen.tables = catalog.chosen.tables.filter(({ oid }) => known.has(oid));
  catalog.tables = states.map(({ table }) => table);
  const planned = async (): Promise<TransformPlan> => {
    const plan = await planTransforms(migration, transforms, catalog, { defaults });
    requireNoBlockers(plan.findings);
    return plan;
  };

  let plan = await planned();
  const isWanted = (transformed: TransformedTable): boolean =>
    !inputsOf(transformed).some((oid) => empty.has(oid)) &&
    plan.outputs.some(({ definition }) => isSame(transformed, definition));
  // What an output that goes had taken off its table is back after this.
  if ((await dropTransformed(target, (transformed) => !isWanted(transformed))) > 0) plan = await planned();

  const rawCopied = await readRawCopied(target);
  const moved = catalog.tables.filter(
    ({ oid }) => !empty.has(oid) && rawCopied.includes(oid) !== plan.rawCopies.has(oid),
  );
  if (moved.length > 0) {
    const names = moved.map(({ label }) => label);
    throw new Refusal(
      "transform",
      `With these transforms, the rows of ${listed(names)} belong in another table than the one that they were copied to.`,
      say`The transforms were not changed. Run: ${record.selection.extract ? "rcdml bulk-copy --reload" : redoCommand(names)}`,
    );
  }
  await dropRawCopies(
    target,
    rawCopied.filter((oid) => empty.has(oid) || !known.has(oid)),
  );
  for (const [oid, columns] of plan.rawCopies) {
    const rawCopy = qualified(rawCopyName({ oid }, target));
    // The identity is for a target that publishes all its tables, as that of the staged changes is.
    if (empty.has(oid))
      await target.run(
        `create table ${rawCopy} ${columnDefinitions(columns)}; alter table ${rawCopy} replica identity full`,
      );
  }

  const kept = await readTransformed(target);
  const fresh = plan.outputs.filter(({ definition }) => !kept.some((transformed) => isSame(transformed, definition)));
  const occupied = await tablesWithRows(
    target,
    fresh.map(({ definition }) => definition),
  );
  if (occupied.length > 0)
    throw new Refusal(
      "target-not-empty",
      `The target already holds rows in ${listed(occupied)}, which a transform is to fill.`,
      "Empty it there, then run the same command again.",
    );
  for (const { definition, access } of fresh) await addTransformed(target, definition, access);
  await migration.save({ selection: { ...record.selection, transforms } });
}

function isSame(
  { into, partitioned, columns, rules, dedupe, settings }: TransformedTable,
  definition: TransformedDefinition,
): boolean {
  return isDeepStrictEqual({ into, partitioned, columns, rules, dedupe, settings }, definition);
}

/** The outputs that are still to be built, and whether the work on them has begun. From then on the raw copies must stand still. */
async function readUnbuilt({
  target,
}: Using<"target">): Promise<{ waiting: TransformedTable[]; begun: TransformedTable[] }> {
  const unbuilt = (await readTransformed(target)).filter(({ built }) => !built);
  const queued = await target.values<number>(
    `select distinct table_oid from ${HOME}.tasks where table_oid = any ($1)`,
    [unbuilt.map(({ id }) => id)],
  );
  return {
    waiting: unbuilt.filter(({ id }) => !queued.includes(id)),
    begun: unbuilt.filter(({ id }) => queued.includes(id)),
  };
}

export async function hasBegunBuilding(migration: Using<"target" | "hasTransforms">): Promise<boolean> {
  return migration.hasTransforms && (await readUnbuilt(migration)).begun.length > 0;
}

/** Runs the rules on the raw copies, de-duplicates, and builds the outputs' indexes. */
export async function buildTransformed(migration: Migration): Promise<void> {
  if (!migration.hasTransforms) return;
  const { target, plan, servers } = migration;
  const { waiting, begun } = await readUnbuilt(migration);
  if (waiting.length + begun.length === 0) return;
  migration.step("bulk-copy.reshape");
  const pairs = await migration.pairs({ reread: true });
  const sizing = { chunk: plan.chunk, jobs: plan.jobs, targetVersion: servers.target.version };
  for (const transformed of waiting)
    await target.transaction(
      async () => addTasks(target, await prepareTransformed(target, transformed, pairs, sizing)),
      REPLAN,
    );
  try {
    await runQueue(migration, pairs);
    for (const transformed of [...begun, ...waiting])
      await target.transaction(() => completeTransformed(target, transformed));
  } catch (error) {
    // Neither a corrected rule nor a corrected row could use what has been built. A lack of resources is another matter.
    if (!(error instanceof Difference || (error instanceof ServerError && !/^(40|53|55|57|58)/.test(error.sqlstate))))
      throw error;
    await dismissWorkers(target);
    await dropUnbuilt(target);
    if (error instanceof Difference) throw error;
    const fix = `The copied rows are kept. Correct the transform${error.sqlstate === SQLSTATE.uniqueViolation ? ", such as by a dedupe," : ""} or the row on the source, then run the same command again.`;
    throw error.restated(sentence(error.problem), error.hint).advising(fix);
  }
}
