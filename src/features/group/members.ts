import { createHash } from "node:crypto";
import { refusal, UsageError } from "../../errors.js";
import { type FreezeState, peekFreeze } from "../../freeze/freeze-state.js";
import type { Invocation } from "../../migration/migration.js";
import { openServer, withSide } from "../../migration/opening/connect.js";
import { migrationName, shortName } from "../../plan/names.js";
import { listed } from "../../plan/quantities.js";
import { neighbourOf } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Unreachable } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { inBatchesOf } from "../../postgres/locks/lock-table.js";
import { globOf, isUserSchema } from "../../postgres/sql/identifiers.js";
import { readResidents } from "../../state/homes.js";
import { readRecord } from "../../state/record.js";
import type { Group, SourceNotes } from "../../state/source-notes.js";

/** One database, and the command as it is for that alone. */
export interface Member {
  database: string;
  invocation: Invocation;
  notes?: SourceNotes | undefined;
}

export interface Roster {
  group: Group;
  /** The leader is first. */
  members: Member[];
  /** They hold no rows, and so need no slot. */
  tableless: Member[];
  /** They hold rows that do not move with the others: on the source since the freeze, and on the target once that is live. */
  late: Record<Side, string[]>;
}

const CELL = "rcdml_seal_";

/** A provider's own, which its customers may not enter. */
const DATABASES = `
  select datname::text from pg_database
  where datallowconn and not datistemplate and datconnlimit <> -2
    and datname not in ('rdsadmin', 'cloudsqladmin', 'alloydbadmin', 'azure_maintenance', 'azure_sys') and datname !~ '^rcdml_'
  order by datname collate "C"`;

/** A consumer's slot needs handing over, though there is nothing to read yet. */
const HAS_ROWS = `
  select exists (select from pg_largeobject_metadata) or exists (select from pg_replication_slots where database = current_database()) or exists (
    select from pg_class c join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p', 'S', 'm') and ${isUserSchema("nspname")})`;

const HAS_CELL = `select exists (select from pg_replication_slots where starts_with(slot_name, '${CELL}'))`;

/** Looks into a few at a time, since a server may have more databases than connections. */
export async function visit<Found>(
  members: Member[],
  side: Side,
  look: (connection: Connection) => Promise<Found>,
  { beside = false } = {},
): Promise<Found[]> {
  const found: Found[] = [];
  for (const batch of inBatchesOf(8, members))
    found.push(...(await Promise.all(batch.map(({ invocation }) => withSide(invocation, side, look, { beside })))));
  return found;
}

/** Any role can read these. */
export async function readStanding(database: Connection): Promise<{ notes?: SourceNotes; freeze?: FreezeState }> {
  const { notes } = (await readResidents(database)).find(({ home }) => home === database.home) ?? {};
  return notes ? { notes, freeze: await peekFreeze(database) } : {};
}

/** In whichever database the address names. */
export function inLobby<Result>(
  invocation: Invocation,
  side: Side,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  return openServer(invocation, side).once("databases", work);
}

async function listDatabases(invocation: Invocation, side: Side): Promise<Member[]> {
  const { include = [], exclude = [] } = invocation.plan.databases ?? {};
  const all = await inLobby(invocation, side, (lobby) => lobby.values<string>(DATABASES));
  const isAmong = (patterns: string[], name: string): boolean => patterns.some((each) => globOf(each).test(name));
  const idle = include.find((pattern) => !all.some((name) => isAmong([pattern], name)));
  if (idle !== undefined && side === "source")
    throw new UsageError("bad-plan", `databases.include has ${idle}, and the source has no such database.`);
  return all
    .filter((name) => (include.length === 0 || isAmong(include, name)) && !isAmong(exclude, name))
    .map((database) => ({ database, invocation: narrowed(invocation, database) }));
}

/** A slot's name is one for the whole server, so no two databases may come to the same. */
function narrowed(invocation: Invocation, database: string): Invocation {
  const { plan, addresses, standby, lacksTarget } = invocation;
  const whole = plan.name === undefined ? database : `${shortName(migrationName(plan, ""))}_${database}`;
  const hash = createHash("sha256").update(whole).digest("hex").slice(0, 8);
  const source = neighbourOf(addresses.source, database);
  return {
    ...invocation,
    plan: { ...plan, name: /^[a-z0-9_]{1,50}$/.test(whole) ? whole : `${whole.slice(0, 40)}_${hash}` },
    addresses: { source, target: lacksTarget ? source : neighbourOf(addresses.target, database) },
    standby: standby && neighbourOf(standby, database),
  };
}

/** Until the freeze, every database that holds rows takes part. The first of them leads, for as long as it does. */
export async function readRoster(invocation: Invocation, { beside = false } = {}): Promise<Roster> {
  const chosen = await listDatabases(invocation, "source");
  const look = async (
    source: Connection,
  ): Promise<{ hasRows: boolean; notes?: SourceNotes; freeze?: FreezeState }> => ({
    hasRows: await source.value<boolean>(HAS_ROWS),
    ...(await readStanding(source)),
  });
  const found = await visit(chosen, "source", look, { beside }).catch((error: unknown) => {
    if (!(error instanceof Unreachable && error.lasting)) throw error;
    throw error.advising("To leave that database out, list it in databases.exclude.");
  });
  const all = chosen.map((member, at) => ({ ...member, ...found[at] }));
  const alone = all.filter(({ notes }) => notes && !notes.group && notes.scratch === undefined);
  if (alone.length > 0)
    throw refusal(
      "other-migration",
      `These databases are in a migration of their own, or have been moved by one: ${listed(namesOf(alone), 20)}.`,
      "List them in databases.exclude.",
    );
  const groups = all.flatMap(({ notes }) => notes?.group ?? []);
  await requireAllChosen(invocation, chosen, groups, { beside });

  const leader = groups.find((group) => namesOf(all).includes(group.leader))?.leader;
  const isSealed = all.some(({ freeze }) => typeof freeze?.sealedAt === "number");
  const isClosed = isSealed || all.some(({ freeze }) => freeze?.frozen);
  // One that was left open, as by a failover in the midst of the seal, can no longer join the others.
  const isUndecided = isSealed && (await inLobby(invocation, "source", (lobby) => lobby.value<boolean>(HAS_CELL)));
  const takesPart = ({ database, freeze, hasRows }: (typeof all)[number]): boolean =>
    database === leader ||
    (freeze ? !isSealed || isUndecided || freeze.sealedAt !== null : hasRows === true && !isClosed);
  const members = all.some(takesPart) ? all.filter(takesPart) : all.slice(0, 1);
  const others = all.filter((each) => !members.includes(each));
  return {
    ...ledBy(members, leader),
    tableless: others.filter(({ hasRows }) => !hasRows),
    late: {
      source: namesOf(others.filter(({ hasRows }) => hasRows)),
      target: isSealed ? await findOnlyOnTarget(invocation, members, { beside }) : [],
    },
  };
}

export function namesOf(members: Member[]): string[] {
  return members.map(({ database }) => database);
}

/** One that the plan has dropped would stay open when the others are sealed, and keep its slot. */
async function requireAllChosen(
  invocation: Invocation,
  chosen: Member[],
  groups: Group[],
  how: { beside: boolean },
): Promise<void> {
  const names = await inLobby(invocation, "source", (lobby) =>
    lobby.values<string>(
      "select distinct database::text from pg_replication_slots where slot_name ~ '^rcdml_' and database <> all ($1) and has_database_privilege(datoid, 'connect')",
      [namesOf(chosen)],
    ),
  );
  const others = names.map((database) => ({ database, invocation: narrowed(invocation, database) }));
  const found = await visit(others, "source", readStanding, how).catch(() => []);
  const dropped = names.filter((_, at) => groups.some(({ cell }) => cell === found[at]?.notes?.group?.cell));
  if (dropped.length > 0)
    throw refusal(
      "plan-changed",
      `The plan now leaves out ${listed(dropped, 20)}, which began to move with the others.`,
      "Put that back. Or first give up its move: run rcdml abort with its own addresses, and a plan without databases.",
    );
}

/** The target may be lost, and other commands have better words for that. */
async function findOnlyOnTarget(
  invocation: Invocation,
  members: Member[],
  how: { beside: boolean },
): Promise<string[]> {
  const present = await listDatabases(invocation, "target").catch(() => []);
  const others = present.filter(({ database }) => !namesOf(members).includes(database));
  const hasRows = await visit(others, "target", (target) => target.value<boolean>(HAS_ROWS), how).catch(() => []);
  return namesOf(others.filter((_, at) => hasRows[at] ?? true));
}

/** For when the source is lost. */
export async function readRosterOfTarget(invocation: Invocation): Promise<Roster> {
  const chosen = await listDatabases(invocation, "target");
  const records = await visit(chosen, "target", readRecord);
  const members = chosen.filter((_, at) => records[at]);
  const leader = chosen.find((_, at) => records[at]?.selection.switch)?.database;
  return { ...ledBy(members, leader), tableless: [], late: { source: [], target: [] } };
}

function ledBy(members: Member[], name: string | undefined): Pick<Roster, "group" | "members"> {
  const leader = members.find(({ database }) => database === (name ?? database));
  if (!leader) throw refusal("bad-plan", "The plan's databases leaves none to move.", "Correct databases in the plan.");
  const hash = createHash("sha256").update(migrationName(leader.invocation.plan, "")).digest("hex").slice(0, 16);
  return {
    group: { leader: leader.database, cell: CELL + hash },
    members: [leader, ...members.filter((each) => each !== leader)],
  };
}
