import { readCatalogToken } from "../catalog/catalogs.js";
import type { CatalogTable } from "../catalog/relations.js";
import { copyClusterMarks } from "../copy/definitions/cluster-marks.js";
import { readEventTriggerStates } from "../copy/definitions/event-triggers.js";
import { copyUserMappings } from "../copy/definitions/user-mappings.js";
import { analyzeNewExpressions } from "../copy/rows/statistics.js";
import { CUT_OVER, Refusal } from "../errors.js";
import { hasNotedWrite } from "../freeze/target-guard.js";
import type { Migration, Using } from "../migration/migration.js";
import { proveTarget, tightenChecks } from "../migration/schema/definitions.js";
import { loadParser } from "../postgres/sql/syntax.js";
import { checkUserMappings } from "../preflight/clone.js";
import { checkEventTriggers } from "../preflight/event-triggers.js";
import { findRivals } from "../preflight/neighbours.js";
import { checkSubscriptions } from "../preflight/source-server.js";
import { type Finding, requireNoBlockers } from "../report/finding.js";
import { hasDump } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { say, TARGET } from "../words.js";
import type { Keeping, Participant } from "./participant.js";

/** What can write to the source past its guard, or keep the guard from being put on. */
export function checkingSource({ source, servers }: Using<"source" | "servers">, moving: CatalogTable[]): Participant {
  const check = (): Promise<Finding[]> => checkSubscriptions(source, oidsOf(moving));
  let subscriptions: Finding[] = [];
  return {
    check: async () => [
      ...(await check()),
      ...(await findRivals(
        source,
        moving.filter(({ kind }) => kind === "plain"),
      )),
      ...(await checkEventTriggers(servers.source, source)),
    ],
    look: async () => void (subscriptions = await check()),
    prove: () => Promise.resolve(requireNoBlockers(subscriptions)),
  };
}

/** Finishes the target's definitions, and proves that they are right. With nothing `proved` before the question, they are not looked at. */
export async function provingDefinitions(migration: Migration, keeping: Keeping): Promise<Participant> {
  const { source, target, record, isClone } = migration;
  const eventTriggers = hasDump(record.selection) ? await readEventTriggerStates(migration) : [];
  let token: string | undefined;
  return {
    check: async () => (isClone ? checkUserMappings(source) : []),
    async ready() {
      const { proved } = keeping.kept;
      // A schema change, or a rollback's look at constraints, may need it inside the pause.
      await loadParser();
      if (isClone) await copyClusterMarks(migration);
      if (isClone) await copyUserMappings(migration);
      await analyzeNewExpressions(target);
      if (proved) await keeping.keep({ proved: await proveTarget(migration, proved) });
    },
    look: async () => void (token = await readCatalogToken(target)),
    async prove() {
      const { proved } = keeping.kept;
      if (!proved) return;
      await proveTarget(migration, proved, token);
      // Only an earlier attempt in this freeze can have left the guard open.
      if (migration.facts.recorded === "proved" && (await hasNotedWrite(target)))
        throw new Refusal(
          "target-written",
          say`The ${TARGET} has been written to before the seal.`,
          say`Nothing is lost. To compare its rows again, run: ${CUT_OVER}`,
        );
    },
    sealed: () =>
      Promise.resolve(async () => {
        await target.batch(eventTriggers.map((sql) => ({ sql, onError: "Cannot enable an event trigger" })));
      }),
    chore: () => tightenChecks(migration, migration),
  };
}
