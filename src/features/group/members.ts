import { createHash } from "node:crypto";
import { refusal, UsageError } from "../../errors.js";
import { type FreezeState, peekFreeze } from "../../freeze/freeze-state.js";
import type { Invocation } from "../../migration/migration.js";
import { openServer, withSide } from "../../migration/opening/connect.js";
import { migrationName, shortName } from "../../plan/names.js";
import { neighbourOf } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Unreachable } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { inBatchesOf } from "../../postgres/locks/lock-table.js";
import { globOf, isUserSchema } from "../../postgres/sql/identifiers.js";
import { readResidents } from "../../state/homes.js";
import { readRecord } from "../../state/record.js";
import type { Group, SourceNotes } from "../../state/source-notes.js";
import { say } from "../../words.js";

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
  /** They got their first table after the freeze. */
  late: string[];
}

/** A provider's own, which its customers may not enter. */
const DATABASES = `
  select datname::text from pg_database
  where datallowconn and not datistemplate and datconnlimit <> -2
    and datname not in ('rdsadmin', 'cloudsqladmin', 'alloydbadmin', 'azure_maintenance', 'azure_sys') and datname !~ '^rcdml_'
  order by datname collate "C"`;

const HAS_ROWS = `
  select exists (select from pg_largeobject_metadata) or exists (
    select from pg_class c join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p', 'S', 'm') and ${isUserSchema("nspname")})`;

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
export async function inLobby<Result>(
  invocation: Invocation,
  side: Side,
  work: (connection: Connection) => Promise<Result>,
): Promise<Result> {
  const server = openServer(invocation, side);
  return server.withConnection("databases", work).finally(() => server.close());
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

/** Until the freeze, every database that holds rows takes part. The first of them leads, for good. */
export async function readRoster(invocation: Invocation, { beside = false } = {}): Promise<Roster> {
  const listed = await listDatabases(invocation, "source");
  const look = async (
    source: Connection,
  ): Promise<{ hasRows: boolean; notes?: SourceNotes; freeze?: FreezeState }> => ({
    hasRows: await source.value<boolean>(HAS_ROWS),
    ...(await readStanding(source)),
  });
  const found = await visit(listed, "source", look, { beside }).catch((error: unknown) => {
    if (!(error instanceof Unreachable && error.lasting)) throw error;
    throw error.advising("To leave that database out, list it in databases.exclude.");
  });
  const all = listed.map((member, at) => ({ ...member, ...found[at] }));
  const led = all.find(({ notes }) => notes?.group)?.notes?.group;
  const isClosed = all.some(({ notes, freeze }) => notes?.group && (freeze?.frozen || freeze?.sealedAt !== null));
  const members = all.filter(
    ({ database, notes, hasRows }) => database === led?.leader || notes || (hasRows && !isClosed),
  );
  const others = all.filter((each) => !members.includes(each));
  return {
    ...ledBy(members, led?.leader),
    tableless: others.filter(({ hasRows }) => !hasRows),
    late: others.flatMap(({ database, hasRows }) => (hasRows ? database : [])),
  };
}

/** For when the source is lost. */
export async function readRosterOfTarget(invocation: Invocation): Promise<Roster> {
  const listed = await listDatabases(invocation, "target");
  const records = await visit(listed, "target", readRecord);
  const members = listed.filter((_, at) => records[at]);
  const leader = listed.find((_, at) => records[at]?.selection.switch)?.database;
  return { ...ledBy(members, leader), tableless: [], late: [] };
}

function ledBy(members: Member[], name: string | undefined): Pick<Roster, "group" | "members"> {
  const leader = members.find(({ database }) => database === (name ?? database));
  if (!leader && name === undefined)
    throw refusal("bad-plan", "None of the plan's databases has a table.", "Correct databases in the plan.");
  if (!leader)
    throw refusal(
      "plan-changed",
      say`These databases began their move together with ${name ?? ""}, which the plan now leaves out.`,
      "Put it back.",
    );
  const hash = createHash("sha256").update(migrationName(leader.invocation.plan, "")).digest("hex").slice(0, 16);
  return {
    group: { leader: leader.database, cell: `rcdml_seal_${hash}` },
    members: [leader, ...members.filter((each) => each !== leader)],
  };
}
