import { slotDamage } from "../../changes/slot-health.js";
import { refusal } from "../../errors.js";
import { describeAddress } from "../../postgres/connect/address.js";
import { type Server, Unreachable } from "../../postgres/connect/server.js";
import { parseLsn } from "../../postgres/wal/lsn.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import { isReserved, type Reserved } from "../../state/source-notes.js";
import { rcdml, say } from "../../words.js";
import type { Invocation, Using } from "../migration.js";
import { withSide } from "./connect.js";

type Sight = Pick<Reserved, "address" | "started">;

/** A copy has all that the source has, its identifier too. But it is at another address, and was started at another time. */
export function sightOf({ address, started }: Server): Sight {
  return { address: describeAddress({ ...address, user: "" }).slice(1), started: `${started} ${address.dbname}` };
}

export function isReservedServer(reserved: Sight, server: Server): boolean {
  const { address, started } = sightOf(server);
  return reserved.address === address || reserved.started === started;
}

/** Between `reserve` and `adopt`, both sides look like the source. */
export function requireRightWayRound({ servers }: Using<"servers">, reserved: Reserved): void {
  const isTarget = servers.target !== servers.source && isReservedServer(reserved, servers.target);
  if (isTarget && reserved.started !== sightOf(servers.source).started)
    throw refusal(
      "swapped",
      `The source and the target are swapped: the target is the database that was reserved, ${reserved.address}.`,
      "Give them the other way round.",
    );
}

/** Runs work that needs no target while the source is reserved: none may be given, or the copy may be still in the making. */
export async function despiteAbsentCopy<Result>(
  invocation: Invocation,
  work: (invocation: Invocation) => Promise<Result>,
): Promise<Result> {
  const { addresses, lacksTarget } = invocation;
  try {
    return await work(invocation);
  } catch (error) {
    if (!(error instanceof Unreachable)) throw error;
    if (lacksTarget) throw lacksTarget.advising(error.problem);
    if (error.side !== "target" || !(await withSide(invocation, "source", isReserved).catch(() => false))) throw error;
    return work({ ...invocation, addresses: { ...addresses, target: addresses.source }, lacksTarget: error });
  }
}

/** What keeps any copy from being adopted. */
export async function findReservationFaults(migration: Using<"source" | "servers" | "notes">): Promise<Finding[]> {
  const { reserved } = migration.notes ?? {};
  if (!reserved) return [];
  if (!isReservedServer(reserved, migration.servers.source))
    return [
      blocker(
        "wrong-server",
        `This source may be a copy: the database that was reserved is ${reserved.address}, and has been started at another time.`,
        say`Give that as the source. If the source has failed over or has a new address, say so with: ${rcdml("reserve")}`,
      ),
    ];
  const lost = await findLostReservation(migration);
  return lost ? [lost] : [];
}

export async function findLostReservation({ source, notes }: Using<"source" | "notes">): Promise<Finding | undefined> {
  const { position } = notes?.reserved ?? {};
  const damage = notes && position && slotDamage(notes.name, await readSlot(source, notes.name), parseLsn(position));
  return damage
    ? blocker(
        "slot-lost",
        say`${damage} No copy that was made until now can be adopted.`,
        say`Run ${rcdml("reserve")}, and then make a new copy.`,
      )
    : undefined;
}

export function warnOfReservedWal(size: string): Finding {
  return warning(
    "slot-unread",
    `The source keeps its WAL until a copy is adopted: ${size} so far, and more with every write.`,
    say`Make the copy, and adopt it, before that fills the disk. To give up, and free the WAL: rcdml abort`,
  );
}
