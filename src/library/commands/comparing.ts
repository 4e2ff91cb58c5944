import { Difference } from "../../errors.js";
import { compareQueries } from "../../features/readiness/queries.js";
import * as repairing from "../../features/repair/repair.js";
import { inEitherDirection } from "../../features/rollback/reverse.js";
import { type Duplicates, findDeduplicated, sampleDuplicates } from "../../features/transforms/duplicates.js";
import { forTables, inTurn, summarizeAll } from "../../workflows/databases.js";
import type { Invocation, Migration } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { summarize, type Summary } from "../../migration/summary.js";
import { counted } from "../../plan/quantities.js";
import type { QueryComparison } from "../../report/queries.js";
import type { Table } from "../../state/tables.js";
import { differenceOf, type Verification } from "../../verify/result.js";
import { rcdml, say } from "../../words.js";
import { verifyBesideOthers } from "../../workflows/verify.js";
import type { Done, Session } from "../session.js";

export async function verify(
  session: Session,
  { afresh = false }: { afresh?: boolean },
): Promise<Done<Verification> & { summary?: Summary }> {
  const invocation = session.recorded();
  const result = await inTurn(invocation, {}, (each) =>
    inEitherDirection(each, { monitored: true, exclusive: false }, (migration) =>
      verifyBesideOthers(migration, { afresh }),
    ),
  );
  if (!result.equal) return { result, failure: differenceOf(result) };
  return { result, summary: await summarizeAll(invocation) };
}

export async function repair(
  session: Session,
  { tables: names = [] }: { tables?: string[] },
): Promise<Done<Summary & repairing.RepairResult> & { back: boolean }> {
  let back = false;
  const result = await forTables(session.recorded(), names, async (each, own) => {
    const { forward, ...repaired } = await repairOne(each, own);
    back ||= !forward;
    return { ...(forward ?? (await withMigration(each, { exclusive: false }, summarize))), ...repaired };
  });
  return { ...session.conclude(result), back };
}

async function repairOne(given: Invocation, names: string[]): Promise<repairing.RepairResult & { forward?: Summary }> {
  const result: repairing.RepairResult = { newSlot: null, finishedCopy: false, repaired: [], copied: [], skipped: [] };
  const onCopiedWhole = (tables: Table[]): void =>
    repairing.noteCopied(
      result,
      tables.flatMap(({ logged, label }) => (logged ? label : [])),
    );
  const invocation = { ...given, repairs: true, onCopiedWhole };
  const forward = await inEitherDirection(invocation, { monitored: true, exclusive: true }, async (migration) => {
    await repairing.repair(migration, names, result);
    return migration.command.isRollback ? undefined : summarize(migration);
  });
  return { ...result, forward };
}

export async function queries(session: Session): Promise<Done<QueryComparison & { ok: boolean }>> {
  const found = await inTurn(session.invocation([]), {}, (each) =>
    withMigration(each, { exclusive: false, removing: true }, compareQueries),
  );
  const { length } = found.alarms;
  const result = { ok: length === 0, ...found };
  if (result.ok) return { result };
  const failure = new Difference(
    "slower-queries",
    `The target is not ready for ${counted(length, "statement")}.`,
    say`Nothing was run. Compare the target's indexes, statistics and settings with the source's, then run: ${rcdml("queries")}`,
  );
  return { result, failure };
}

export const DUPLICATES_SHOWN = { usual: 20, most: 10_000 };
export type Deduplicated = Awaited<ReturnType<typeof findDeduplicated>>;

export async function duplicates(
  session: Session,
  { table, limit = DUPLICATES_SHOWN.usual }: { table?: string; limit?: number },
  save?: (migration: Migration, outputs: Deduplicated) => Promise<void>,
): Promise<Done<{ tables: Duplicates[] }>> {
  const tables = await withMigration(session.invocation(), { exclusive: false }, async (migration) => {
    const outputs = await findDeduplicated(migration, table);
    await save?.(migration, outputs);
    return Promise.all(outputs.map((output) => sampleDuplicates(migration, output, limit)));
  });
  return { result: { tables } };
}
