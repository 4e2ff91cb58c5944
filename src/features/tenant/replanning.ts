import { isDeepStrictEqual } from "node:util";
import type { Scope } from "../../catalog/source.js";
import { refusal } from "../../errors.js";
import { isPastSeal } from "../../lifecycle/stage.js";
import type { Feature } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { amendSourceNotes } from "../../state/source-notes.js";
import { listedTables, readTableStates } from "../../state/tables.js";
import { rcdml, say, TARGET } from "../../words.js";
import { countRows } from "./removal.js";
import { readSurvey, requireAlike } from "./survey.js";

/** The way past a new table or a crossing is a line in the plan, so all but the tenant itself may change. After the seal, `purge` goes by what has moved. */
export function plannedScope({ scope, plan, facts }: Migration): Scope {
  const { tenant = scope.selection.tenant, tables = scope.selection.tables } = isPastSeal(facts) ? {} : plan;
  return { name: scope.name, selection: { ...scope.selection, tenant, tables } };
}

export const REPLANNING: Feature = {
  async takeOver(migration, { removing }) {
    const { source, stored } = migration;
    const scope = plannedScope(migration);
    if (removing || !stored || isDeepStrictEqual(scope.selection, stored.selection)) return;
    if (stored.planned) await requireSameRows(migration, scope);
    const { tenant, tables } = scope.selection;
    await amendSourceNotes(source, (notes) => ({ ...notes, tenant, tables }));
    await migration.save({ selection: scope.selection, catalogToken: null });
  },
};

/** On the target, the new plan must take for the tenant's the rows that we have written: no others, and all of them. */
async function requireSameRows(migration: Migration, scope: Scope): Promise<void> {
  const states = await readTableStates(migration.target);
  const { survey, blockers } = await readSurvey(
    migration,
    states.map(({ table }) => table),
    scope,
  );
  requireAlike(blockers);
  const { layout } = survey;
  const counts = await countRows(migration.target, layout, layout.owned);
  const differing = layout.nodes.filter((node) => {
    const state = states.find(({ table }) => table.oid === node.table.oid);
    const count = counts[layout.owned.indexOf(node)] ?? 0;
    // A row that refers to one of the tenant's is the tenant's, whoever has written it.
    return state ? state.position !== null && state.rows !== count : node.column !== undefined && count > 0;
  });
  if (differing.length === 0) return;
  throw refusal(
    "plan-changed",
    say`With this plan, the tenant's rows on the ${TARGET} are not those that have been copied, in ${listedTables(differing.map(({ table }) => table))}.`,
    say`If a column under tenant.columns is the wrong one, correct it. To leave out a table that has been copied, run ${rcdml("abort")} and start again.`,
  );
}
