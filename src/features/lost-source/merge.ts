import type { PassResult } from "../../apply/pass.js";
import { ConnectionLost, Failure } from "../../errors.js";
import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { HOME, STAGING } from "../../postgres/sql/home.js";
import { type Lsn, lsnLiteral } from "../../postgres/wal/lsn.js";
import { readStagingPosition } from "../../state/staging.js";
import { say, type Text } from "../../words.js";

const UNMERGED = `${STAGING}.changes where lsn >= (select merged_lsn from ${HOME}.migration)`;

/** Merges the staged transactions up to the first that does not fit, as after a schema change. That is found by halving. */
export async function mergeWhatFits(
  target: Connection,
  merge: (upTo: Lsn) => Promise<PassResult>,
): Promise<{ changes: number; problem?: Text }> {
  let changes = 0;
  let failed: { upTo: Lsn; error: Failure } | undefined;
  for (let upTo: Lsn | null = (await readStagingPosition(target)).lsn; upTo !== null;) {
    try {
      changes += (await merge(upTo)).changes;
    } catch (error) {
      if (!(error instanceof Failure) || error instanceof ConnectionLost) throw error;
      failed = { upTo, error };
    }
    if (!failed) return { changes };
    upTo = await target.value<Lsn | null>(`
      select case when count(*) > 1 then (array_agg(lsn order by lsn))[count(*) / 2 + 1] end
      from (select distinct lsn from ${UNMERGED} and lsn < ${lsnLiteral(failed.upTo)}) commits`);
  }
  const left = counted(await target.value<number>(`select count(*) from ${UNMERGED}`), "change");
  return {
    changes,
    problem: say`${left} that had arrived could not be merged, and will be in rcdml_staging.changes until cleanup. ${failed?.error.problem ?? ""}`,
  };
}
