import { refusal } from "../../errors.js";
import { hasSealed, isPastSeal } from "../../lifecycle/stage.js";
import type { Command, Migration } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { qualified } from "../../postgres/sql/identifiers.js";
import { formatLsn } from "../../postgres/wal/lsn.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { type Finding, warning } from "../../report/finding.js";
import { type Handover, type MigrationRecord, updateRecord } from "../../state/record.js";
import { either, GO_LIVE, rcdml, say, SOURCE, TARGET, type Text, turned } from "../../words.js";
import { handoversOf, pendingIn } from "./handovers.js";
import { readContents, readPublications } from "./publications.js";
import { dropSlots, hasFoundReader, isReadToEnd, positionsOf } from "./slots.js";

export const GIVE_UP = say`To give a consumer up, or see to it yourself, drop its slot on the ${SOURCE}.`;

export interface ConsumerStatus extends Pick<Handover, "slot" | "by" | "state"> {
  /** It is the rollback that hands it over. */
  back: boolean;
  /** After the seal: WAL that it has still to confirm of its old slot, and WAL that its new one keeps. */
  unreadBytes: number | null;
  retainedBytes: number | null;
}

export function byHand(record: MigrationRecord, slot: string): Finding {
  const end = formatLsn(positionsOf(record).end);
  return warning(
    "handover",
    say`The slot ${slot} is ready on the ${TARGET}, and keeps WAL there until it is read.`,
    say`Let the consumer of ${slot} read its slot on the ${SOURCE} up to ${end}. Then discard the position that it has stored, start it on the ${TARGET} with no snapshot, and drop the old slot.`,
  );
}

/** Of the cutover; and once the rollback has sealed the target, of that. */
export async function readConsumers(
  migration: Migration,
): Promise<{ consumers: ConsumerStatus[]; warnings: Finding[]; next?: string }> {
  const { source, target, facts, reading, stored } = migration;
  const back = hasSealed(facts.back);
  const [record, from, to] = back ? [reading.back?.record, target, source] : [stored, source, target];
  if (!record) return { consumers: [], warnings: [] };
  const stayed = back ? handoversOf(stored).filter(({ state }) => state === "stays") : [];
  const consumers: ConsumerStatus[] = [];
  const warnings: Finding[] = [];
  for (const handover of [...handoversOf(record), ...stayed]) {
    const { slot, by } = handover;
    const [old, fresh] = isPastSeal(facts) ? await Promise.all([readSlot(from, slot), readSlot(to, slot)]) : [];
    let state = isPastSeal(facts) ? handover.state : "planned";
    const hasLeft = !old || (by === "hand" && isReadToEnd(old, record) && hasFoundReader(fresh, record));
    if (hasLeft && (state === "waiting" || (state === "stays" && !back))) state = "done";
    const unread = Math.max(0, Number(positionsOf(record).end - (old?.confirmed ?? 0n)));
    const [unreadBytes, retainedBytes] = [state === "waiting" ? unread : null, fresh?.retainedBytes ?? null];
    consumers.push({ slot, by, state, back, unreadBytes, retainedBytes });
    if (state === "waiting" && by === "hand") warnings.push(byHand(record, slot));
    else if (isUnfinished({ by, state, back })) warnings.push(unfinished(slot, state));
  }
  const worded = (text: Text): Text => (back ? turned(text) : text);
  const due = record.phase === "go-live" ? consumers.find(isUnfinished) : undefined;
  return {
    consumers,
    warnings: [
      ...warnings.map((found) => ({ ...found, problem: worded(found.problem), fix: worded(found.fix) })),
      ...(consumers.length > 0 ? await findUnpublished(migration, isPastSeal(facts) && !back ? target : source) : []),
    ],
    ...(due && { next: back || due.state === "stays" ? "rcdml rollback" : "rcdml go-live" }),
  };
}

/** Nobody waits for one that is moved by hand. */
export function isUnfinished({ by, state, back }: Pick<ConsumerStatus, "by" | "state" | "back">): boolean {
  return state === "stays" ? !back : by !== "hand" && (state === "waiting" || state === "moving");
}

function unfinished(slot: string, state: Handover["state"]): Finding {
  const [problem, command] =
    state === "stays"
      ? [`A rollback that has not finished has kept the consumer ${slot} on the source.`, rcdml("rollback")]
      : [say`The consumer ${slot} has not been handed ${either("over", "back")}.`, rcdml("go-live")];
  return warning("handover", problem, say`Go on with: ${command}\n${GIVE_UP}`);
}

/** A publication that is narrowed does not take in all that a deploy adds. */
async function findUnpublished({ servers }: Migration, live: Connection): Promise<Finding[]> {
  const narrowed = (await readPublications(live, servers[live.side])).filter(({ narrowed }) => narrowed);
  const all = narrowed.length > 0 ? (await readContents(live)).tables : [];
  return narrowed.flatMap(({ name, schemas, tables }) => {
    const members = new Set(tables.map(qualified));
    const lacking = all.flatMap((table) => (schemas.includes(table.schema) ? [] : qualified(table)));
    const names = lacking.filter((table) => !members.has(table));
    if (names.length === 0) return [];
    return warning(
      "consumer",
      `Until cleanup, the publication ${name} stands in for one FOR ALL TABLES, and lacks ${listed(names)}.`,
      `On the ${live.side}, add those to it with ALTER PUBLICATION.`,
    );
  });
}

/** Before the state is removed, which alone knows where the slots end and begin. */
export async function requireHandedOver(migration: Migration): Promise<void> {
  const found = (await readConsumers(migration)).consumers.find(isUnfinished);
  if (!found) return;
  const { code, problem, fix } = unfinished(found.slot, found.state);
  const error = refusal(code, problem, fix);
  throw found.back ? error.turned() : error;
}

/** The same, where the source is out of reach. */
export function requireNonePending(record: MigrationRecord): void {
  const found = pendingIn(record).find(({ by }) => by !== "hand");
  if (!found) return;
  const fix = say`Bring the source back, and run: ${rcdml("go-live")}\nIf it is lost for good, add --without-source to that.`;
  throw refusal("handover", unfinished(found.slot, found.state).problem, fix);
}

/** The source is lost, and with it whatever its consumers had not read. */
export async function abandonHandovers({ emit }: Command, target: Connection, record: MigrationRecord): Promise<void> {
  const left = handoversOf(record).filter(({ state }) => state !== "done");
  if (left.length === 0) return;
  // Only the proof leaves the new slots past our own writes.
  const areUsable = record.downtime?.carried === true && left.length === pendingIn(record).length;
  if (!areUsable) await dropSlots(target, pendingIn(record));
  const slots = areUsable
    ? say`Their slots on the target have every change since ${GO_LIVE}, and keep WAL until they are read or dropped.`
    : "They have no slots on the target.";
  const message = say`These consumers were not handed over, and what they had not read from the source is lost to them: ${listed(left.map(({ slot }) => slot))}. ${slots} Unless you know that one had read it all, give it a new copy of the rows.`;
  emit({ type: "warning", code: "handover", message });
  const { handovers, ...selection } = record.selection;
  const all = handoversOf(record).filter(({ state }) => state === "done");
  await updateRecord(target, { selection: { ...selection, handovers: { made: [], ...handovers, all } } });
}
