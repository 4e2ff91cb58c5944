import { createHash } from "node:crypto";
import { UsageError } from "../../errors.js";
import { migrationName, rollbackName, shortName } from "../../plan/names.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { LOCK, NAME_LOCKS } from "../../postgres/locks/advisory.js";
import { atHome } from "../../postgres/sql/home.js";
import { readResidents, readTenancy, type Resident, type Tenancy } from "../../state/homes.js";
import { lockRunner } from "../../state/runner-lock.js";
import { databaseIdentity } from "../../state/source-notes.js";
import type { Invocation } from "../migration.js";

export interface Door {
  server: Server;
  connection: Connection;
}

export interface Search {
  /** The command begins no migration. So with no name, one that is only on one side will do. */
  removing?: boolean;
  /** It is about to be the runner, and may make what is missing. */
  claims?: boolean;
}

type Asking = Pick<Invocation, "plan" | "scratch"> & { database: string };
type BySide<Each> = Partial<Record<Side, Each>>;

/**
 * Takes these servers' connections to the migration's homes. Where it has none yet, that is the first that is free. Says whether that
 * is final: otherwise another command may begin the migration elsewhere.
 */
export async function locate(asking: Asking, doors: BySide<Door>, search: Search = {}): Promise<boolean> {
  const sides = Object.entries(doors) as [Side, Door][];
  if (sides.every(([, { server }]) => server.isAtHome)) return true;
  const name = migrationName(asking.plan, asking.database);
  const look = async (): Promise<[BySide<Resident[]>, BySide<Resident>]> => {
    const lists = await Promise.all(sides.map(([, { connection }]) => readResidents(connection)));
    const residents = Object.fromEntries(sides.map(([side], at) => [side, lists[at]]));
    return [residents, await choose(asking, name, doors, residents, search)];
  };
  let [residents, found] = await look();
  const isTenant = (found.source?.notes ?? asking.plan).tenant !== undefined;
  const homeless = sides.filter(([side]) => !found[side]);
  if (search.claims && homeless.length > 0) {
    const lock = `${NAME_LOCKS}, ${createHash("sha256").update(name).digest().readUInt32BE() >>> 1}`;
    for (const [, { connection }] of homeless) await lockRunner(connection, lock);
    [residents, found] = await look();
  }
  for (const [side, { server, connection }] of sides) {
    const home = found[side]?.home ?? (await findFree(connection, residents[side] ?? [], search, isTenant));
    await server.moveTo(home, connection, { forGood: found[side] !== undefined });
  }
  return search.claims === true || sides.every(([side]) => found[side]);
}

/** Whoever has a home's runner lock may be about to make its schema. A released SwitchingPool would take a tenant's seal in the first for the whole database's. */
async function findFree(
  database: Connection,
  residents: Resident[],
  { claims }: Search,
  isTenant: boolean,
): Promise<number> {
  for (let home = isTenant ? 2 : 0; ; home = Math.max(2, home + 1)) {
    if (residents.some((each) => each.home === home)) continue;
    if (!claims) return home;
    const lock = atHome(LOCK.runner, home);
    if (!(await database.value<boolean>(`select pg_try_advisory_lock(${lock})`))) continue;
    if (!(await readResidents(database)).some((each) => each.home === home)) return home;
    await database.run(`select pg_advisory_unlock(${lock})`);
  }
}

/** A migration is known by its name. With none given, it is the one of the usual name, or else the only one between these two. */
async function choose(
  { plan, scratch }: Asking,
  name: string,
  doors: BySide<Door>,
  { source = [], target = [] }: BySide<Resident[]>,
  { removing = false }: Search,
): Promise<BySide<Resident>> {
  const isNamed = (plan.name ?? plan.tenant) !== undefined;
  const only = <Each>(some: Each[], nameOf: (each: Each) => string | undefined): Each | undefined => {
    const named = some.find((each) => [name, rollbackName(name)].includes(nameOf(each) ?? ""));
    if (named || isNamed || some.length < 2) return named ?? (isNamed ? undefined : some[0]);
    const names = listed(
      some.map((each) => shortName(nameOf(each) ?? "")),
      20,
    );
    throw new UsageError("usage", `There are several migrations here: ${names}. Say which one, with --name.`);
  };
  const leaving = source.filter(({ notes }) => notes && notes.backTo === undefined);
  const rehearsal = leaving.find(({ notes }) => notes?.scratch !== undefined);
  if (rehearsal && scratch !== undefined)
    return { source: rehearsal, target: target.find((each) => isLinked(rehearsal, each)) };
  const links = source.flatMap((from) =>
    target.flatMap((to) => (isLinked(from, to) ? { source: from, target: to } : [])),
  );
  const own = leaving.find(({ notes }) => notes?.name === name);
  const link = only(links, (each) => (each.source.notes ?? each.target.notes)?.name);
  if (link && (!own || link.source === own || !isNamed)) return link;

  // A dump may have been restored without its comments, and so without the notes.
  const reserved = own?.notes?.reserved && own;
  const copy = reserved && target.find(({ home, notes, hasState }) => home === reserved.home && !notes && !hasState);
  if (copy) return { source: reserved, target: copy };

  const tenancies = new Map<Resident, Tenancy | undefined>();
  for (const each of target) tenancies.set(each, await readTenancy(doors.target?.connection as Connection, each));
  const nameOf = (each: Resident): string | undefined => (tenancies.get(each) ?? each.notes)?.name;
  const identity = doors.source && target.length > 0 ? await databaseIdentity(doors.source.connection) : undefined;
  // A state that this role cannot read may be anyone's. Only in the first home can it be from a release that did not show its id.
  const isUnknown = (each: Resident): boolean => each.hasState && !tenancies.get(each) && each.stateId === null;
  let to =
    target.find((each) => [name, rollbackName(name)].includes(nameOf(each) ?? "") || (own && isUnknown(each))) ??
    only(
      target.filter((each) => identity !== undefined && tenancies.get(each)?.sourceIdentity === identity),
      nameOf,
    );
  let from = own ?? leaving.find(({ notes }) => to && notes?.name === nameOf(to));
  if (removing && !from && !to) from = only(leaving, ({ notes }) => notes?.name);
  if (removing && !from && !to)
    to = only(
      target.filter(({ notes, hasState }) => notes ?? hasState),
      nameOf,
    );
  // A wrong source would take the tables from under that one. A name, or a new schema, says that a second is meant.
  if (!from && !isNamed && !plan.schemas?.rename) to ??= target.find((each) => tenancies.get(each)?.isUndecided);
  // Whoever comes next clears a killed rehearsal away.
  return { source: from ?? rehearsal, target: to };
}

/** Either way round. A copy that is still to be adopted has the source's notes. */
function isLinked(one: Resident, other: Resident): boolean {
  const ids = [other.stateId, other.notes?.id];
  return (
    (one.notes !== undefined && ids.includes(one.notes.id)) || (one.stateId !== null && one.stateId === other.notes?.id)
  );
}
