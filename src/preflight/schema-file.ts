import { readSchemaFile } from "../copy/definitions/in-order.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { OUR_SEARCH_PATH } from "../postgres/connect/settings.js";
import { ServerError } from "../postgres/connect/sqlstate.js";
import { literal } from "../postgres/sql/identifiers.js";
import { loadParser, statementsOf } from "../postgres/sql/syntax.js";
import { type Finding, warning } from "../report/finding.js";
import { say } from "../words.js";

/** Leaves out each statement that begins or commits a transaction. */
function withoutTransactions(sql: string): string {
  let [text, done] = ["", 0];
  for (const { tree, start, end } of statementsOf(sql)) {
    const kind = tree && "TransactionStmt" in tree ? tree.TransactionStmt.kind : undefined;
    if (kind !== "TRANS_STMT_BEGIN" && kind !== "TRANS_STMT_START" && kind !== "TRANS_STMT_COMMIT") continue;
    text += sql.slice(done, start);
    done = end;
  }
  return text + sql.slice(done);
}

/** In the caller's transaction. Inside a DO block, a COMMIT in the file is an error, and cannot end that. */
export async function trySchemaFile(target: Connection, file: string, searchPath: string): Promise<void> {
  await loadParser();
  const sql = withoutTransactions(readSchemaFile(file));
  await target.run("select set_config('search_path', $1, true), set_config('rcdml.schema', $2, true)", [
    searchPath,
    sql,
  ]);
  await target.run(`do ${literal("begin execute pg_catalog.current_setting('rcdml.schema'); end")}`);
  await target.run(`reset session authorization; reset role; set local ${OUR_SEARCH_PATH}`);
}

/** Looks at the target as the file will leave it, in a transaction that never commits. `subject` is what is looked at. */
export async function afterSchemaFile(
  server: Server,
  file: string,
  subject: string,
  look: (target: Connection) => Promise<Finding[]>,
): Promise<Finding[]> {
  const searchPath = await server.withConnection(
    "trial",
    (target) => target.value<string>("select pg_catalog.current_setting('search_path')"),
    { nativeFormats: true },
  );
  return server.withConnection("trial", async (target) => {
    await target.run("begin");
    try {
      await trySchemaFile(target, file, searchPath);
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
      const problem = say`${subject} cannot be checked yet, because the schema file fails on trial: ${error.words}.`;
      return [warning("untried", problem, "Correct the file, or run rcdml rehearse, which runs it as the copy will.")];
    }
    const findings = await look(target);
    await target.run("rollback");
    return findings;
  });
}
