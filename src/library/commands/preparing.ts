import { FreezeExpired, Refusal } from "../../errors.js";
import * as preparation from "../../features/prepare/prepare.js";
import { checkThoroughly } from "../../migration/check.js";
import type { Migration } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { countLeftBehind, type LeftBehind } from "../../migration/summary.js";
import { counted, formatDuration } from "../../plan/quantities.js";
import { type Address, neighbourOf, resolveAddress } from "../../postgres/connect/address.js";
import type { DiskEstimate } from "../../preflight/disk.js";
import { blockersOf, type Finding } from "../../report/finding.js";
import * as rehearsing from "../../workflows/rehearse.js";
import type { Done, Session } from "../session.js";

export async function prepare(
  session: Session,
  { dryRun = false }: { dryRun?: boolean },
): Promise<Done<preparation.Preparation>> {
  const invocation = session.invocation(["schema", "tables", "schemas", "extensions", "owners", "grants"]);
  return { result: await preparation.prepare(invocation, { dryRun }) };
}

interface Checked extends LeftBehind {
  ok: boolean;
  blockers: Finding[];
  warnings: Finding[];
  disk: DiskEstimate | null;
}

/** `findOnward` says what to do next, while both servers can still be asked. */
export async function check(
  session: Session,
  findOnward?: (migration: Migration) => Promise<string>,
): Promise<Done<Checked> & { onward: string | undefined }> {
  const { findings, disk, left, onward } = await withMigration(
    session.invocation(),
    { exclusive: false },
    async (migration) => ({
      ...(await checkThoroughly(migration)),
      left: await countLeftBehind(migration.source, migration.scope.selection),
      onward: await findOnward?.(migration),
    }),
  );
  const blockers = blockersOf(findings);
  const warnings = findings.filter((finding) => !blockers.includes(finding));
  const ok = blockers.length === 0;
  const problem = `Found ${counted(blockers.length, "blocker")}. Nothing was changed. Apply each fix, then run: ${session.typed("rcdml check")}`;
  return {
    result: { ok, blockers, warnings, disk, ...left },
    failure: ok ? undefined : new Refusal("blockers", problem),
    onward,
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
  const limit = maxDowntime ?? invocation.plan.downtime.max;
  const given = scratch === undefined ? undefined : scratchAddress(scratch, invocation.addresses.target);
  const result = await rehearsing.rehearse(invocation, { scratch: given, keep, adopt });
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
