import { setTimeout as sleep } from "node:timers/promises";
import { CUT_OVER, type Failure, UsageError } from "../errors.js";
import { checkServers, warnOfLate } from "../features/group/check.js";
import { combine } from "../features/group/combine.js";
import {
  inLobby,
  type Member,
  namesOf,
  readRoster,
  readRosterOfTarget,
  type Roster,
} from "../features/group/members.js";
import { Round, StartOver } from "../features/group/round.js";
import { level } from "../features/group/standing.js";
import { copyDefinitions } from "../features/group/tableless.js";
import { poolersOfServer } from "../features/traffic/routes.js";
import type { Feature } from "../migration/features.js";
import type { Invocation } from "../migration/migration.js";
import { reconnect, withMigration } from "../migration/opening/open.js";
import { summarize, type Summary } from "../migration/summary.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { passes, Setbacks } from "../postgres/connect/retry.js";
import { Unreachable } from "../postgres/connect/server.js";
import { asEvent, type Finding, requireNoBlockers } from "../report/finding.js";
import { say, type Text, type Words } from "../words.js";
import { allFeatures } from "./features.js";

type Work<Result> = (invocation: Invocation) => Promise<Result>;

interface Visiting {
  /** It changes what stands on the servers, so that must first be in order. */
  exclusive?: boolean;
  /** It is also about the databases that hold no rows. */
  tableless?: boolean;
  /** With the source lost, the databases are those that have a state on the target. */
  mayLackSource?: boolean;
  /** A database that has not begun its move, and has no target yet, is passed over. */
  begunOnly?: boolean;
  tellsOfLate?: boolean;
  /** It switches traffic, and the others must be ready by then. */
  leaderLast?: boolean;
}

/** Runs a command on each of the plan's databases, one after another, and gives one result. Without `databases`, there is just the one. */
export async function inTurn<Result extends object>(
  invocation: Invocation,
  how: Visiting,
  work: (invocation: Invocation, databases: string[]) => Promise<Result | undefined>,
): Promise<Result> {
  if (!invocation.plan.databases) return (await work(invocation, [])) as Result;
  const roster = await enlist(invocation, how);
  const round = new Round(roster, { atOnce: false });
  const results: [string, Result][] = [];
  const all = [...roster.members, ...(how.tableless ? roster.tableless : [])];
  const names = namesOf(all);
  for (const member of how.leaderLast ? all.toReversed() : all) {
    const result = await round.run(member, (each) =>
      work(each, names).catch((error: unknown) => {
        const isUnprepared = error instanceof Unreachable && error.side === "target" && error.lasting && error.isGone;
        if (!how.begunOnly || member.notes || !isUnprepared || results.length === 0) throw error;
        each.emit({ type: "warning", code: "no-database", message: error.words });
        return undefined;
      }),
    );
    if (round.failure) throw round.failure;
    if (result) results.push([member.database, result]);
  }
  if (results.length === 0) throw new UsageError("usage", "None of the plan's databases has such a table.");
  return combine(results);
}

export function summarizeAll(invocation: Invocation): Promise<Summary> {
  return inTurn(invocation, { begunOnly: true }, (each) =>
    withMigration(each, { exclusive: false, removing: true }, summarize),
  );
}

/** What no database can tell alone. */
export async function checkDatabases(invocation: Invocation): Promise<Finding[]> {
  return invocation.plan.databases ? checkServers(invocation, await readRoster(invocation)) : [];
}

/** Of these tables, those that may be this database's. A name may begin with its database's, as results give it. */
function tablesIn({ addresses: { source } }: Invocation, databases: string[], names: string[]): string[] {
  return names.flatMap((name) => {
    const owner = databases.find((each) => name.startsWith(`${each}.`) && name.includes(".", each.length + 1));
    return owner === undefined ? name : owner === source.dbname ? name.slice(owner.length + 1) : [];
  });
}

/** Runs work on each database that has any of these tables, or with no names on all. */
export function forTables<Result extends object>(
  invocation: Invocation,
  names: string[],
  work: (invocation: Invocation, names: string[]) => Promise<Result>,
): Promise<Result> {
  return inTurn(invocation, { exclusive: true }, async (each, databases) => {
    const own = tablesIn(each, databases, names);
    if (own.length === 0 && names.length > 0) return undefined;
    return work(each, own).catch((error: unknown) => {
      if (databases.length === 0 || !(error instanceof UsageError) || own.length === 0) throw error;
      return undefined;
    });
  });
}

/** Runs a command on all the databases at once. */
export async function atOnce<Result extends object>(invocation: Invocation, work: Work<Result>): Promise<Result> {
  return invocation.plan.databases ? runRound(await enlist(invocation, {}), { inStep: false }, work) : work(invocation);
}

/** The same, for a command that may freeze or seal. Whatever makes one database begin again makes them all. */
export async function inStep<Result extends object>(invocation: Invocation, work: Work<Result>): Promise<Result> {
  if (!invocation.plan.databases) return work(invocation);
  const [outages, restarts] = [new Setbacks("connection", invocation.plan.wait.reconnect), new Setbacks("regrouping")];
  for (let hasBegun = false; ;) {
    try {
      const roster = await enlist(invocation, { exclusive: true }, [takingStock(invocation)]);
      const noting = (each: Invocation): Promise<Result> =>
        work({ ...each, emit: (event) => ((hasBegun ||= event.type === "step"), each.emit(event)) });
      // What a failure leaves here, the next command sees to.
      return await runRound(roster, { inStep: true }, noting).finally(() => level(roster).catch(() => undefined));
    } catch (error) {
      if (invocation.signal.aborted) throw error;
      if (error instanceof StartOver && restarts.bear()) continue;
      if (!passes.connection(error) || !hasBegun) throw error;
      reconnect(invocation, outages, error);
      await sleep(outages.pause);
    }
  }
}

async function runRound<Result extends object>(
  roster: Roster,
  how: { inStep: boolean },
  work: Work<Result>,
): Promise<Result> {
  const round = new Round(roster, { ...how, atOnce: true });
  const results = await Promise.all(roster.members.map((member) => round.run(member, work)));
  if (results.includes(undefined)) throw round.failure as Failure;
  return combine(roster.members.map(({ database }, at) => [database, results[at] as Result]));
}

/** The hooks and the switch are the leader's, and run once. Each database has its own setting for `switch.hosts`. */
async function enlist(invocation: Invocation, how: Visiting, leaders: Feature[] = []): Promise<Roster> {
  const { plan, emit } = invocation;
  let isLost = false;
  const found = await readRoster(invocation).catch((error: unknown) => {
    if (!how.mayLackSource || !(error instanceof Unreachable) || !error.isGone) throw error;
    isLost = true;
    return readRosterOfTarget(invocation);
  });
  const names = namesOf(found.members);
  const pgbouncer = poolersOfServer(plan, names, namesOf(found.tableless), {
    anyStays: Object.values(found.late).flat().length > 0,
  });
  const homeOf = await locateSlots(invocation, isLost);
  const dressed = (member: Member): Member => {
    const leads = member.database === found.group.leader;
    const consumers = plan.consumers?.filter(
      ({ slot }) => (homeOf.get(slot) ?? found.group.leader) === member.database,
    );
    const own = { ...member.invocation.plan, consumers };
    const ofAll =
      <Answer>(ask: (question: Words) => Answer) =>
      (question: Text) =>
        ask(say`For the databases ${listed(names, 20)}: ${question}`);
    return {
      ...member,
      invocation: {
        ...member.invocation,
        features: allFeatures(leads ? leaders : []),
        confirm: ofAll(invocation.confirm),
        requireAnswerable: ofAll(invocation.requireAnswerable),
        plan: leads
          ? { ...own, switch: { ...own.switch, pgbouncer } }
          : { ...own, switch: { hosts: own.switch.hosts }, hooks: {} },
      },
    };
  };
  const roster = { ...found, members: found.members.map(dressed), tableless: found.tableless.map(dressed) };
  if (how.tellsOfLate)
    for (const side of ["source", "target"] as const)
      warnOfLate(roster, side).forEach((finding) => emit(asEvent(finding)));
  if (how.exclusive && !isLost)
    await level(roster).catch((error: unknown) => {
      if (!(error instanceof Unreachable && error.side === "target")) throw error;
    });
  return roster;
}

/** The database of each slot. Once it is handed over, only the other server has it. */
async function locateSlots(invocation: Invocation, isLost: boolean): Promise<Map<string, string>> {
  const sides = !invocation.plan.consumers ? [] : isLost ? (["target"] as const) : (["target", "source"] as const);
  const read = (server: Connection): Promise<[string, string][]> =>
    server.values("select json_build_array(slot_name, database) from pg_replication_slots");
  return new Map((await Promise.all(sides.map((side) => inLobby(invocation, side, read).catch(() => [])))).flat());
}

/** The leader's. The copy may have taken days, in which databases were made. */
function takingStock(invocation: Invocation): Feature {
  const read = (): Promise<Roster> => readRoster(invocation, { beside: true });
  const copyTableless = async ({ tableless }: Roster): Promise<void> => {
    for (const member of tableless)
      await withMigration({ ...member.invocation, features: allFeatures() }, { exclusive: false }, copyDefinitions);
  };
  return {
    // So that they are there if the source is lost.
    async takeOver(migration) {
      if (migration.stored && !migration.hasFinished("bulk-copy")) await copyTableless(await read());
    },
    check: async ({ stored, command }) => (stored || command.isRollback ? [] : checkServers(invocation, await read())),
    participant: ({ command: { isRollback, peers }, emit }) => ({
      async ready() {
        if (isRollback) return;
        const roster = await read();
        requireNoBlockers(await checkServers(invocation, roster));
        const others = peers?.others.map(({ source }) => source.dbname) ?? [];
        const newcomers = roster.members
          .slice(1)
          .flatMap(({ database }) => (others.includes(database) ? [] : database));
        if (newcomers.length > 0)
          throw new StartOver(
            "left-out",
            `These databases are new, and have not been copied: ${listed(newcomers)}.`,
            say`Run: ${CUT_OVER}`,
          );
        await copyTableless(roster);
      },
      async beforeQuestion() {
        if (isRollback) warnOfLate(await read(), "target").forEach((finding) => emit(asEvent(finding)));
      },
      async chore() {
        if (!isRollback) warnOfLate(await read(), "source").forEach((finding) => emit(asEvent(finding)));
      },
    }),
  };
}
