import { FreezeExpired, Refusal, UsageError } from "../../errors.js";
import * as preparation from "../../features/prepare/prepare.js";
import { checkThoroughly } from "../../migration/check.js";
import type { TenantTable } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { countLeftBehind, type LeftBehind } from "../../migration/summary.js";
import { requireWholeTables } from "../../plan/combinations.js";
import { counted, formatDuration } from "../../plan/quantities.js";
import { type Address, neighbourOf, resolveAddress } from "../../postgres/connect/address.js";
import type { DiskEstimate } from "../../preflight/disk.js";
import { describeSides } from "../../preflight/overview.js";
import { blockersOf, type Finding } from "../../report/finding.js";
import { checkDatabases, inTurn } from "../../workflows/databases.js";
import * as rehearsing from "../../workflows/rehearse.js";
import type { Done, Session } from "../session.js";

export async function prepare(
  session: Session,
  { dryRun = false }: { dryRun?: boolean },
): Promise<Done<preparation.Preparation>> {
  const invocation = session.invocation(["schema", "tables", "schemas", "extensions", "owners", "grants", "tenant"]);
  requireWholeTables(invocation.plan, "prepare");
  return { result: await inTurn(invocation, { tableless: true }, (each) => preparation.prepare(each, { dryRun })) };
}

interface Checked extends LeftBehind {
  ok: boolean;
  blockers: Finding[];
  warnings: Finding[];
  disk: DiskEstimate | null;
  tenant?: TenantTable[] | undefined;
}

function sorted(findings: Finding[]): Pick<Checked, "ok" | "blockers" | "warnings"> {
  const blockers = blockersOf(findings);
  return { ok: blockers.length === 0, blockers, warnings: findings.filter((finding) => !blockers.includes(finding)) };
}

/** `findOnward` says what to do next, while both servers can still be asked. */
export async function check(
  session: Session,
  findOnward?: (migration: Migration) => Promise<string>,
): Promise<Done<Checked> & { onward: string | undefined; overview: string[] }> {
  const invocation = session.invocation();
  let onward: string | undefined;
  const overview: string[] = [];
  const checkOne = async (migration: Migration): Promise<Checked> => {
    const { findings, ...rest } = await checkThoroughly(migration);
    overview.push(...(await describeSides(migration)));
    onward ??= await findOnward?.(migration);
    return { ...sorted(findings), ...rest, ...(await countLeftBehind(migration.source, migration.scope.selection)) };
  };
  // Until each has a target, there is nothing more to check.
  const ofServers = sorted(await checkDatabases(invocation));
  const found = ofServers.blockers.some(({ code }) => code === "no-database")
    ? { ...sorted([]), disk: null, leftBehind: 0, leftBehindTables: [] }
    : await inTurn(invocation, {}, (each) => withMigration(each, { exclusive: false }, checkOne));
  const { ok, blockers, warnings } = sorted([...ofServers.blockers, ...found.blockers, ...found.warnings]);
  const problem = `Found ${counted(blockers.length, "blocker")}. Nothing was changed. Apply each fix, then run: ${session.typed("rcdml check")}`;
  return {
    result: { ...found, ok, blockers, warnings },
    failure: ok ? undefined : new Refusal("blockers", problem),
    onward,
    overview,
  };
}

export interface RehearseOptions {
  scratch?: string;
  keep?: boolean;
  adopt?: boolean | string;
  /** In milliseconds. */
  maxDowntime?: number;
}

export async function rehearse(
  session: Session,
  { scratch, keep = false, adopt, maxDowntime }: RehearseOptions,
): Promise<Done<rehearsing.Rehearsal & { ok: boolean; maxDowntimeMs: number }>> {
  const invocation = session.recorded("rehearsal");
  if (adopt) requireWholeTables(invocation.plan, "--adopt");
  const limit = maxDowntime ?? invocation.plan.downtime.max;
  const given = scratch === undefined ? undefined : scratchAddress(scratch, invocation.addresses.target);
  if (invocation.plan.databases && (given ?? adopt))
    throw new UsageError("usage", "--scratch and --adopt are about one database, so they cannot go with databases.");
  // They are timed one by one, and will share the pause. It is at most as long as all of theirs.
  let pauseMs = 0;
  const rehearsed = await inTurn(invocation, {}, async (each) => {
    const one = await rehearsing.rehearse({ ...each, peers: undefined }, { scratch: given, keep, adopt });
    pauseMs += one.pauseMs;
    return one;
  });
  const result = { ...rehearsed, pauseMs };
  const ok = result.pauseMs <= limit;
  return {
    ...session.conclude({ ok, ...result, maxDowntimeMs: limit }),
    failure: ok ? undefined : tooLong(result.pauseMs, limit, maxDowntime ? "--max-downtime" : "downtime.max"),
  };
}

function scratchAddress(given: string, target: Address): Address {
  return /[=:@/]/.test(given) ? resolveAddress(given, "target", process.env) : neighbourOf(target, given);
}

function tooLong(pause: number, limit: number, key: string): FreezeExpired {
  return new FreezeExpired(
    "pause-too-long",
    `The real run would pause writes for about ${formatDuration(pause)}, and ${key} is ${formatDuration(limit)}.`,
    "The source was never frozen. rcdml check names the tables that make a pause long.",
  );
}
