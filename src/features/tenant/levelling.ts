import { readCatalogToken } from "../../catalog/catalogs.js";
import { neededIdentity } from "../../catalog/identity.js";
import { PartsChanged } from "../../errors.js";
import { hasNotedWrite } from "../../freeze/target-guard.js";
import type { Migration } from "../../migration/migration.js";
import { describeExposed } from "../../migration/schema/target-guard.js";
import { publishTables } from "../../migration/syncing/capture.js";
import { withClaims } from "../../postgres/locks/advisory.js";
import { HOME } from "../../postgres/sql/home.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { checkTables } from "../../preflight/source-tables.js";
import { requireNoBlockers } from "../../report/finding.js";
import { readResidents } from "../../state/homes.js";
import { amendSourceNotes, withTriggersIdentities } from "../../state/source-notes.js";
import { doubt, forgetTables, oidsOf, readTableStates, saveTables, type TableState } from "../../state/tables.js";
import { rcdml, say, SOURCE } from "../../words.js";
import { type Layout, readLayout } from "./layout.js";
import type { Survey } from "./rows.js";
import { readSurvey, requireAlike } from "./survey.js";
import { closeGaps, findUnguarded } from "./triggers.js";

/** Keeps the publication, both guards and the state in step with the two catalogs. It changes no definition of the application's. */
export class Levelling {
  /** The last survey, and the catalogs' tokens from just before it. */
  last: { survey: Survey; tokens: string[]; guardsSource: boolean } | undefined;

  constructor(private readonly migration: Migration) {}

  /** `guardsSource`: its guard is due. Until the copy is done, the application is spared it. */
  async level(guardsSource = this.migration.hasFinished("bulk-copy") || this.migration.record.back): Promise<Survey> {
    const { migration } = this;
    const { source, target, record } = migration;
    const tokens = await Promise.all([readCatalogToken(source), readCatalogToken(target)]);
    if (this.last?.guardsSource === guardsSource && String(this.last.tokens) === String(tokens))
      return this.last.survey;

    const states = await readTableStates(target);
    const { survey, blockers } = await readSurvey(
      migration,
      states.map(({ table }) => table),
    );
    requireAlike(blockers);
    if (await this.mend(survey, states, guardsSource && !record.rehearsal)) return this.level(guardsSource);
    this.last = { survey, tokens, guardsSource };
    return survey;
  }

  /** The target's guard opens just before the seal. If that has not come, all that was written meanwhile is undone. */
  async noteWrites(): Promise<void> {
    const { target, emit } = this.migration;
    if (!(await hasNotedWrite(target))) return;
    await target.run(`update ${HOME}.tables set doubted = true; select setval('${HOME}.written', 1, false)`);
    emit({
      type: "warning",
      code: "target-written",
      message: "The tenant's rows were written on the target before the seal. They are compared again.",
    });
  }

  /** Says whether it has changed a catalog. */
  private async mend({ layout, onTarget }: Survey, states: TableState[], guardsSource: boolean): Promise<boolean> {
    const { migration } = this;
    const { source, target, record, plan } = migration;
    // A rollback's target is the sealed source.
    const kind = record.back ? "guard" : "target_guard";
    const [ours, theirs, noted] = await Promise.all([
      guardsSource ? findUnguarded(source, layout, "guard") : undefined,
      findUnguarded(target, onTarget, kind),
      target.value<Record<string, string> | null>(`select stamps from ${HOME}.migration`),
    ]);
    const stateOf = new Map(states.map((state) => [state.table.oid, state]));
    const tables = layout.owned.map(({ table }) => table);
    const changed = tables.filter(({ oid, stamp }) => stateOf.get(oid)?.table.stamp !== stamp);
    const gone = [...stateOf.keys()].filter((oid) => !oidsOf(tables).includes(oid));
    const touched = onTarget.owned.filter(
      (node) => theirs.gaps.has(node) || theirs.stamps[node.table.label] !== noted?.[node.table.label],
    );
    const exposed = tables.filter(
      (table) =>
        stateOf.get(table.oid)?.position != null && touched.some((node) => qualified(node.table) === qualified(table)),
    );
    const isUnpublished = lacksPublishing(layout);
    const gaps = (ours?.gaps.size ?? 0) + theirs.gaps.size;
    if (changed.length + gone.length + touched.length + gaps === 0 && !isUnpublished) return false;
    if (migration.freeze.isHeld || migration.facts.guard === "frozen")
      throw new PartsChanged(
        "schema-changed",
        "A table of the tenant's, or its guard, has been altered or truncated during the freeze.",
        say`Nothing is lost. To follow that, and go on, run: ${rcdml("run")}`,
      );

    if (isUnpublished) return publish(migration).then(() => true);
    await closeGaps(target, kind, theirs.gaps, plan.wait.transactions);
    if (ours) await closeGaps(source, "guard", ours.gaps, plan.wait.transactions);
    await target.transaction(async () => {
      await doubt(target, oidsOf([...changed, ...exposed]));
      await Promise.all([saveTables(target, changed), forgetTables(target, gone)]);
      if (theirs.gaps.size === 0) await target.run(`update ${HOME}.migration set stamps = $1`, [theirs.stamps]);
    });
    const quiet = exposed.filter((table) => !changed.includes(table));
    if (quiet.length > 0 && theirs.gaps.size === 0)
      migration.emit({
        type: "note",
        code: "target-written",
        message: say`${describeExposed(quiet.map(({ label }) => label))} The tenant's rows are made equal to the ${SOURCE}'s again.`,
      });
    return gaps > 0;
  }
}

function lacksPublishing({ owned }: Layout): boolean {
  return owned.some(({ leaves }) =>
    leaves.some((leaf) => leaf.logged && (leaf.membership === null || neededIdentity(leaf))),
  );
}

/** Another tenant's move may have given a table its replica identity. Whichever ends last puts that back. */
export async function publish(migration: Migration): Promise<void> {
  const { source, scope, servers } = migration;
  await withClaims(source, async () => {
    const others = (await readResidents(source)).filter(
      ({ home, notes }) => home !== source.home && notes?.tenant && !notes.ending,
    );
    const given = await Promise.all(
      others.map(({ home, notes }) => withTriggersIdentities(source, notes?.identities ?? [], home)),
    );
    await amendSourceNotes(source, (notes) => {
      const identities = new Map([...given.flat(), ...notes.identities].map((altered) => [altered.oid, altered]));
      return { ...notes, identities: [...identities.values()] };
    });
    const chosen = {
      tables: (await readLayout(source, scope)).owned.flatMap(({ leaves }) => leaves),
      ancestors: [],
      excluded: [],
    };
    requireNoBlockers(await checkTables(source, chosen, servers.source.version));
    await publishTables(migration, chosen);
  });
}
