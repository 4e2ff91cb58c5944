import { Sql } from "../../postgres/sql/syntax.js";
import { type Kind, reaching } from "../kind.js";

/** On a partitioned table the word never had an effect, and now it is an error. */
export const UNLOGGED_PARENTS: Kind = {
  applies: reaching(18),
  mend: ({ kind, sql }) =>
    kind === "TABLE" && sql.includes("UNLOGGED") && Sql.of(sql).has("PARTITION BY")
      ? Sql.of(sql).replaced("CREATE UNLOGGED", "CREATE")
      : sql,
};
