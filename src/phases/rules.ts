import { isDeepStrictEqual } from "node:util";
import { blocker, type Finding, requireNoBlockers } from "../catalog/preflight/finding.js";
import { readHabits } from "../catalog/rules/habits.js";
import { columnDefinitions } from "../catalog/rules/mirrors.js";
import { planRules, type RulePlan } from "../catalog/rules/rules.js";
import { readSourceTables } from "../catalog/source.js";
import { completeOutput, dropMirrors, dropOutputs, dropUnbuiltOutputs, readMirrored } from "../copy/reshape/outputs.js";
import { prepareOutput } from "../copy/reshape/tasks.js";
import { amend, commandLine, Difference, Refusal } from "../errors.js";
import { listed } from "../plan/quantities.js";
import { qualified } from "../postgres/identifiers.js";
import { ServerError, SQLSTATE } from "../postgres/sqlstate.js";
import { dismissWorkers } from "../state/controls.js";
import { addOutput, inputsOf, type Output, type OutputDefinition, readOutputs } from "../state/outputs.js";
import { mirrorName, readTableStates, tablesWithRows } from "../state/tables.js";
import { addTasks, REPLAN } from "../state/tasks.js";
import type { Migration } from "./migration.js";
import { runQueue } from "./queue.js";

/** The plan's rules are not those that the target has been built with. */
export function haveRulesChanged({ transforms, record }: Migration): boolean {
  return !isDeepStrictEqual(transforms, record.selection.transforms ?? []);
}

export function findChangedRules(migration: Migration): Finding | undefined {
  if (migration.record.phase !== "bulk-copy" || !haveRulesChanged(migration)) return undefined;
  return blocker(
    "The plan's transforms differ from those that the target was built with.",
    "Put them back, or build it with these: rcdml bulk-copy --reload",
  );
}

export function requireSameRules(migration: Migration): void {
  const changed = findChangedRules(migration);
  if (changed) throw new Refusal(`${changed.problem}\nNothing was changed. ${changed.fix}`);
}

export function hasRules({ transforms, record }: Migration): boolean {
  return transforms.length > 0 || (record.selection.transforms ?? []).length > 0;
}

/**
 * Makes the mirrors and the outputs those that today's rules call for, in a transaction begun with `REPLAN`. An output
 * stays if neither it nor its rows have changed. `emptied` says that every table's rows are about to be loaded again.
 */
export async function installRules(migration: Migration, { emptied = false } = {}): Promise<void> {
  const { target, record, transforms } = migration;
  const [habits, catalog] = [
    await readHabits(migration.servers.target),
    await readSourceTables(migration.source, record),
  ];
  const states = await readTableStates(target);
  const empty = new Set(states.filter(({ position }) => emptied || position === null).map(({ table }) => table.oid));
  const known = new Set(states.map(({ table }) => table.oid));
  // A partition that is newer than the copy is a schema change, which has its own way on.
  catalog.chosen.tables = catalog.chosen.tables.filter(({ oid }) => known.has(oid));
  catalog.tables = states.map(({ table }) => table);
  const planned = async (): Promise<RulePlan> => {
    const plan = await planRules(migration, transforms, catalog, { habits });
    requireNoBlockers(plan.findings);
    return plan;
  };

  let plan = await planned();
  const isWanted = (output: Output): boolean =>
    !inputsOf(output).some((oid) => empty.has(oid)) &&
    plan.outputs.some(({ definition }) => isSame(output, definition));
  // What an output that goes had taken off its table is back after this.
  if ((await dropOutputs(target, (output) => !isWanted(output))) > 0) plan = await planned();

  const mirrored = await readMirrored(target);
  const moved = catalog.tables.filter(({ oid }) => !empty.has(oid) && mirrored.includes(oid) !== plan.mirrors.has(oid));
  if (moved.length > 0) {
    const names = moved.map(({ label }) => label);
    const redo = commandLine("bulk-copy", ...names.flatMap((name) => ["--redo", name]));
    throw new Refusal(
      `With these rules, the rows of ${listed(names)} belong in another table than the one that they were copied to.\n` +
        `The rules were not changed. Run: ${record.selection.extract ? "rcdml bulk-copy --reload" : redo}`,
    );
  }
  await dropMirrors(
    target,
    mirrored.filter((oid) => empty.has(oid) || !known.has(oid)),
  );
  for (const [oid, columns] of plan.mirrors) {
    const mirror = qualified(mirrorName({ oid }));
    // The identity is for a target that publishes all its tables, as that of the staged changes is.
    if (empty.has(oid))
      await target.run(
        `create table ${mirror} ${columnDefinitions(columns)}; alter table ${mirror} replica identity full`,
      );
  }

  const kept = await readOutputs(target);
  const fresh = plan.outputs.filter(({ definition }) => !kept.some((output) => isSame(output, definition)));
  const occupied = await tablesWithRows(
    target,
    fresh.map(({ definition }) => definition),
  );
  if (occupied.length > 0)
    throw new Refusal(
      `The target already holds rows in ${listed(occupied)}, which a rule is to fill.\nEmpty it there, then run the same command again.`,
    );
  for (const { definition, access } of fresh) await addOutput(target, definition, access);
  await migration.save({ selection: { ...record.selection, transforms } });
}

function isSame(
  { into, partitioned, columns, rules, dedupe, settings }: Output,
  definition: OutputDefinition,
): boolean {
  return isDeepStrictEqual({ into, partitioned, columns, rules, dedupe, settings }, definition);
}

/** The outputs that are still to be built, and whether the work on them has begun. From then on the mirrors must stand still. */
async function unbuiltOutputs({ target }: Migration): Promise<{ waiting: Output[]; begun: Output[] }> {
  const unbuilt = (await readOutputs(target)).filter(({ built }) => !built);
  const queued = await target.values<number>("select distinct table_oid from rcdml.tasks where table_oid = any ($1)", [
    unbuilt.map(({ id }) => id),
  ]);
  return {
    waiting: unbuilt.filter(({ id }) => !queued.includes(id)),
    begun: unbuilt.filter(({ id }) => queued.includes(id)),
  };
}

export async function hasBegunOutputs(migration: Migration): Promise<boolean> {
  return hasRules(migration) && (await unbuiltOutputs(migration)).begun.length > 0;
}

/** Runs the rules on the mirrors, de-duplicates, and builds the outputs' indexes. */
export async function buildOutputs(migration: Migration): Promise<void> {
  const { target, plan, servers } = migration;
  const { waiting, begun } = await unbuiltOutputs(migration);
  if (waiting.length + begun.length === 0) return;
  migration.step("bulk-copy.reshape");
  const pairs = await migration.pairs({ reread: true });
  const sizing = { chunk: plan.chunk, jobs: plan.jobs, targetVersion: servers.target.version };
  for (const output of waiting)
    await target.transaction(async () => addTasks(target, await prepareOutput(target, output, pairs, sizing)), REPLAN);
  try {
    await runQueue(migration, pairs);
    for (const output of [...begun, ...waiting]) await target.transaction(() => completeOutput(target, output));
  } catch (error) {
    // Neither a corrected rule nor a corrected row could use what has been built. A lack of resources is another matter.
    if (!(error instanceof Difference || (error instanceof ServerError && !/^(40|53|55|57|58)/.test(error.code))))
      throw error;
    await dismissWorkers(target);
    await dropUnbuiltOutputs(target);
    if (error instanceof Difference) throw error;
    error.message = error.message.replace(/\nWhat is finished is kept.*/, "");
    throw amend(error, {
      after:
        `.\nThe copied rows are kept. Correct the rule${error.code === SQLSTATE.uniqueViolation ? ", such as by a dedupe," : ""} or the row on the source, ` +
        "then run the same command again.",
    });
  }
}
