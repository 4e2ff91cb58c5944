import { Failure } from "../../errors.js";
import type { Emit } from "../../events.js";
import { hasTurnedRound } from "../../lifecycle/stage.js";
import { type Invocation, Migration, type Using } from "../../migration/migration.js";
import { type Access, withMigration } from "../../migration/opening/open.js";
import type { Connected } from "../../postgres/connect/workers.js";
import type { Verification } from "../../verify/result.js";
import { turned } from "../../words.js";

/** The reversed migration, on the same connections. It is for readying and for looking. */
export async function reverseOf({
  command,
  servers,
  source,
  target,
  freeze,
}: Connected & Using<"command" | "freeze">): Promise<Migration> {
  const reverse = new Migration(
    { ...command, isRollback: true, standby: undefined },
    { source: servers.target, target: servers.source },
    { source: target, target: source },
    freeze,
  );
  await reverse.load();
  return reverse;
}

/** Runs work on the reversed migration: its source is the operator's target. */
export async function withRollback<Result>(
  invocation: Invocation,
  access: Access,
  work: (migration: Migration) => Promise<Result>,
): Promise<Result> {
  const { addresses, plan } = invocation;
  const emit: Emit = (event) => {
    if ("message" in event) invocation.emit({ ...event, message: turned(event.message) });
    else if (event.type === "progress")
      invocation.emit({ ...event, waits: { source: event.waits.target, target: event.waits.source } });
    else invocation.emit(event.type === "step" || event.type === "began" ? { ...event, back: true } : event);
  };
  const reversed: Invocation = {
    ...invocation,
    emit,
    isRollback: true,
    standby: undefined,
    addresses: { source: addresses.target, target: addresses.source },
    plan: {
      ...plan,
      schema: undefined,
      tables: undefined,
      schemas: undefined,
      transforms: undefined,
      extract: undefined,
      owners: undefined,
      grants: undefined,
    },
    confirm: (question) => invocation.confirm(turned(question)),
  };
  try {
    return await withMigration(reversed, access, work);
  } catch (error) {
    throw error instanceof Failure ? error.turned() : error;
  }
}

/** For a command that, once there is a rollback, is about that. */
export async function inEitherDirection<Result>(
  invocation: Invocation,
  access: Access,
  work: (migration: Migration) => Promise<Result>,
): Promise<Result> {
  const forward = await withMigration(invocation, access, async (migration) => {
    if (!hasTurnedRound(migration.facts)) return { result: await work(migration) };
    return void (await migration.features.consumers.requireOldSlotsGone(migration));
  });
  return forward ? forward.result : withRollback(invocation, access, work);
}

/** The rollback's comparison, with the two sides as the operator calls them. */
export function turnedRound(found: Verification): Verification {
  const opposite = { missing: "extra", extra: "missing", different: "different" } as const;
  const tables = found.tables.map((table) => ({
    ...table,
    sourceRows: table.targetRows,
    targetRows: table.sourceRows,
    differences: table.differences.map((row) => ({ ...row, problem: opposite[row.problem] })),
  }));
  return { ...found, tables, back: true };
}
