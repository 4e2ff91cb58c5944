import { dropPublication } from "../../changes/publication.js";
import type { Participant } from "../../cutover/participant.js";
import { CUT_OVER, Refusal } from "../../errors.js";
import type { Feature, Features } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import { createSlot, offerRestartPoint, readSlot } from "../../postgres/wal/slots.js";
import { asEvent } from "../../report/finding.js";
import { type Handover, readRecord } from "../../state/record.js";
import { say, SOURCE, TARGET } from "../../words.js";
import { checkConsumers, findUnlisted } from "./check.js";
import { copyPublications } from "./copy-publications.js";
import { handoversOf, pendingIn, planned, saveHandovers, saveState, wantedBy } from "./handovers.js";
import { digestOf, narrowPublications, readPublications, widening } from "./publications.js";
import { advanceSlots, dropIdleSlots, dropSlots, readOthersSlots } from "./slots.js";
import { requireOldSlotsGone } from "./way-back.js";

/** So that a later command, run from another folder or host, still makes the slots. */
async function remember(migration: Migration): Promise<void> {
  const { stored, stage, plan } = migration;
  if (!stored || stored.rehearsal || !["starting", "copying", "syncing"].includes(stage.is)) return;
  await dropIdleSlots(migration);
  let all = wantedBy(migration);
  if (stored.back) {
    const forward = handoversOf(await readRecord(migration.source));
    all = [];
    // One that has stayed on the old source, or has been given up, has no slot to be handed back from.
    for (const { slot, by } of plan.consumers?.map(planned) ?? forward)
      if (await readSlot(migration.source, slot))
        all.push({ slot, by, state: "planned", route: forward.find((each) => each.slot === slot)?.former });
  }
  if (all.length + handoversOf(stored).length > 0) await saveHandovers(migration, { all });
}

/** The publications come first: a slot cannot decode what is older than they are. */
async function prepare(migration: Migration): Promise<void> {
  const { source, servers, plan } = migration;
  await remember(migration);
  const all = handoversOf(migration.record);
  if (all.length === 0) return;
  migration.step("downtime.consumers");
  await copyPublications(migration);
  await saveState(migration, all, "waiting");
  for (const { slot: name } of all) {
    const { plugin = "pgoutput", twoPhase, failover } = (await readSlot(source, name)) ?? {};
    await createSlot(servers.target, name, plugin, plan.wait.transactions, { twoPhase, failover }).catch(
      cannot(`create the slot ${name}`, "Remove the cause, then run the same command again."),
    );
  }
}

function participantOf(migration: Migration): Participant {
  const { source, target, servers } = migration;
  const pending = (): Handover[] => pendingIn(migration.record);
  let last: { end: Lsn; start: Lsn; slots: string[] } | undefined;
  return {
    check: () => checkConsumers(migration, { cutsOver: true }),
    async beforeQuestion() {
      for (const finding of await findUnlisted(migration)) migration.emit(asEvent(finding));
    },
    ready: () => prepare(migration),
    // An advance reads the WAL from the slot's restart point, so this leaves little for the one in the pause.
    async beforeFreeze() {
      if (pending().length === 0) return;
      await advanceSlots(target, pending());
      await offerRestartPoint(servers.target);
      await advanceSlots(target, pending());
    },
    // The last look comes after our last write to the target's tables, and none comes after the seal.
    async look() {
      if (pending().length === 0) return undefined;
      const [publications, end, , advanced] = await Promise.all([
        readPublications(source, servers.source),
        source.value<Lsn>("select pg_current_wal_insert_lsn()"),
        // Its commit puts all those writes on disk.
        saveHandovers(migration),
        advanceSlots(target, pending()),
      ]);
      last = { end, ...advanced };
      const isSame = digestOf(publications) === migration.record.selection.handovers?.digest;
      return isSame ? undefined : () => copyPublications(migration);
    },
    async prove() {
      const unready = [...wantedBy(migration), ...pending()].filter(({ slot }) => !last?.slots.includes(slot));
      if (unready[0])
        throw new Refusal(
          "consumer",
          say`The slot ${unready[0].slot} is missing on the ${TARGET}, or is being read there before the ${SOURCE} is sealed.`,
          say`Keep its consumer away from the ${TARGET} until then. To make the slot anew, run: ${CUT_OVER}`,
        );
      if (last) await saveHandovers(migration, { end: formatLsn(last.end), start: formatLsn(last.start) });
    },
  };
}

export const CONSUMERS: Feature & Features["consumers"] = {
  check: checkConsumers,
  takeOver: (migration, { removing }) => (removing ? dropIdleSlots(migration) : remember(migration)),
  participant: (migration) => (migration.stored?.rehearsal ? undefined : participantOf(migration)),

  areWanted: (migration) => wantedBy(migration).length > 0,
  narrow: ({ source, servers, plan }) => narrowPublications(source, servers.source, plan.wait.transactions),
  requireOldSlotsGone,
  async remove(database, patience) {
    const record = await readRecord(database);
    if (record && record.phase !== "go-live") {
      await dropSlots(database, pendingIn(record));
      const isShared = (await readOthersSlots(database, [])).length > 0;
      for (const name of isShared ? [] : (record.selection.handovers?.made ?? []))
        await dropPublication(database, name, patience);
    }
    return widening(database);
  },
};
