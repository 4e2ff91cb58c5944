import type { Readiness } from "../../migration/features.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { compareQueries } from "./queries.js";
import { NoStatistics } from "./statements.js";
import { warmTarget } from "./warm.js";

export const READINESS: Readiness = {
  warm: warmTarget,
  queries: (migration) =>
    compareQueries(migration).then(
      (found) => ({ ...found, unplanned: undefined }),
      (error: unknown) => {
        if (error instanceof NoStatistics || hasCode(error, SQLSTATE.insufficientPrivilege)) return null;
        throw error;
      },
    ),
};
