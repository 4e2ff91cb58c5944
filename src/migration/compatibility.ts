import { isDeepStrictEqual } from "node:util";
import { readCatalogToken } from "../catalog/catalogs.js";
import { leavesTablesBehind } from "../catalog/left-behind.js";
import { readLeftBehind, waiversOf } from "../catalog/source.js";
import { isAcceptable } from "../codes.js";
import { findChanges, KINDS } from "../compatibility/compatibility.js";
import type { Kind } from "../compatibility/kind.js";
import { TRANSACTION_IDS } from "../compatibility/kinds/transaction-ids.js";
import { Scene } from "../compatibility/scene.js";
import { skippedTasks, skipsOf } from "../copy/definitions/skipping.js";
import { isDefinition } from "../copy/queue/queue-plan.js";
import type { Participant } from "../cutover/participant.js";
import type { Connected } from "../postgres/connect/workers.js";
import { findProvider } from "../preflight/providers.js";
import type { SchemaOnTrial } from "../preflight/schema-trial.js";
import { asEvent, asWarnings, type Finding } from "../report/finding.js";
import { hasDump, readObjectSums, saveObjectSums } from "../state/record.js";
import { isSchemaMade, readTasks, removeTasks } from "../state/tasks.js";
import { render, say } from "../words.js";
import type { Feature } from "./features.js";
import type { Migration, Using } from "./migration.js";

type Moving = Connected & Using<"scope" | "command" | "transforms" | "accepts">;

/** In milliseconds: for this long, a look holds while the source's definitions stay as they are, and the target has followed no more. */
const FRESH = 60_000;

async function look(migration: Moving, kinds: Kind[], trial?: SchemaOnTrial): Promise<Finding[]> {
  const { source, servers, scope, command } = migration;
  const { selection } = scope;
  const [behind, provider] = await Promise.all([readLeftBehind(source, scope), findProvider(source)]);
  const isCopy = selection.schema === "clone" && !leavesTablesBehind(selection) && skipsOf(selection).length === 0;
  const scene = new Scene(
    { source, servers, target: trial?.target ?? migration.target },
    {
      selection,
      behind,
      reshaped: migration.transforms.map(({ from }) => from),
      isManaged: provider !== undefined,
      isRehearsal: command.scratch !== undefined,
      isWhole: isCopy && (trial?.isWhole ?? true),
    },
  );
  return (await findChanges(scene, kinds, { inTransaction: trial !== undefined })).map((finding) => {
    const { level, code, problem, fix } = finding;
    if (level === "warning" || !isAcceptable(code) || command.isRollback) return finding;
    return migration.accepts(code)
      ? { ...finding, level: "warning", problem: say`${problem} The plan accepts that.` }
      : { ...finding, fix: say`${fix}\nTo go on as it is, put in the plan: accept: [${code}]` };
  });
}

export function findChangesOnTrial(migration: Moving, trial: SchemaOnTrial): Promise<Finding[]> {
  const kinds = KINDS.filter(({ needs }) => needs === "definitions");
  return look(migration, kinds, trial);
}

/** Says what will be different on the target, before the start and again before the freeze. It lasts for one command. */
export class Compatibility implements Feature {
  private readonly told = new Set<string>();
  private last: { token: string; at: number; findings: Finding[] } | undefined;

  async check(migration: Migration): Promise<Finding[]> {
    const { scope, stored, servers, target } = migration;
    if (Math.min(servers.source.version, servers.target.version) < 13_00_00) return [];
    const isDefined =
      scope.selection.schema === "existing" ||
      migration.isAdopting ||
      (stored?.planned && (await isSchemaMade(target)));
    const kinds = KINDS.filter(({ needs }) => needs !== "definitions" || isDefined);
    const findings = await look(migration, kinds);
    for (const { problem } of findings) this.told.add(render(problem));
    return findings;
  }

  /** A definition that is skipped from now on is the operator's, whether or not it has been made. */
  async takeOver(migration: Migration, { removing }: { removing: boolean }): Promise<void> {
    const { target, stored, plan } = migration;
    const selection = stored && { ...stored.selection, ...waiversOf(plan) };
    if (removing || !selection || isDeepStrictEqual(selection, stored.selection)) return;
    await removeTasks(target, skippedTasks((await readTasks(target)).filter(isDefinition), skipsOf(selection)));
    const isNarrower = skipsOf(stored.selection).some((pattern) => !skipsOf(selection).includes(pattern));
    const objects = isNarrower && hasDump(selection) && (await readObjectSums(target));
    // As after a deploy, the next look at the source brings over what the target lacks.
    if (objects) await saveObjectSums(target, { ...objects, "what definitions.skip named": "changed" });
    await migration.save({ selection, ...(objects && { catalogToken: null }) });
  }

  participant(migration: Migration): Participant {
    return { check: () => this.lookAgain(migration) };
  }

  /** Nothing of this kind may stand in the way of a rollback, whose target the application has already run on. */
  private async lookAgain(migration: Migration): Promise<Finding[]> {
    const token = `${await readCatalogToken(migration.source)} ${migration.record.revisions}`;
    if (this.last?.token === token && performance.now() - this.last.at < FRESH) return this.last.findings;
    const kinds = KINDS.filter(({ needs }) => needs !== "start");
    const findings = migration.command.isRollback
      ? asWarnings(await look(migration, [TRANSACTION_IDS]))
      : await look(migration, kinds);
    this.last = { token, findings, at: performance.now() };
    for (const finding of findings.filter(
      ({ level, problem }) => level === "warning" && !this.told.has(render(problem)),
    )) {
      migration.emit(asEvent(finding));
      this.told.add(render(finding.problem));
    }
    return findings;
  }
}
