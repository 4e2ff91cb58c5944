import type { Feature } from "../../migration/features.js";
import type { Using } from "../../migration/migration.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Connected } from "../../postgres/connect/workers.js";
import type { QueryComparison } from "../../report/queries.js";
import { compareQueries } from "./queries.js";
import { NoStatistics } from "./statements.js";
import { warmTarget } from "./warm.js";

export const READINESS: Feature = { participant: (migration) => ({ beforeQuestion: () => warmTarget(migration) }) };

/** Null where the source keeps no statistics of its statements. */
export function compareQueriesIfKnown(
  migration: Connected & Using<"stored" | "requireFinished" | "scope" | "step">,
): Promise<QueryComparison | null> {
  return compareQueries(migration).then(
    (found) => ({ ...found, unplanned: undefined }),
    (error: unknown) => {
      if (error instanceof NoStatistics || hasCode(error, SQLSTATE.insufficientPrivilege)) return null;
      throw error;
    },
  );
}
