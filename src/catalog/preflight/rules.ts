import { readSchemaFile } from "../../copy/in-order.js";
import type { Connection } from "../../postgres/connection.js";
import type { Servers, Sides } from "../../postgres/crew.js";
import { identifier, literal, qualified } from "../../postgres/identifiers.js";
import { ServerError } from "../../postgres/sqlstate.js";
import type { Selection } from "../../state/record.js";
import { toTable } from "../identity.js";
import { readCatalogTables } from "../relations.js";
import { type Habits, readHabits } from "../rules/habits.js";
import { columnDefinitions, mirrorColumns } from "../rules/mirrors.js";
import { planRules, type RulePlan } from "../rules/rules.js";
import { tablesNamed } from "../selection.js";
import type { SourceTables } from "../source.js";
import { warning } from "./finding.js";

const NO_RULES: RulePlan = { outputs: [], mirrors: new Map(), findings: [] };

/**
 * Tries the rules on the target. Tables that the copy is still to make are made for the trial, in a transaction that
 * never commits.
 */
export async function tryRules(
  servers: Servers,
  source: Connection,
  { schema, transforms = [] }: Selection,
  { catalog, schemaMade }: { catalog: SourceTables; schemaMade: boolean },
): Promise<RulePlan> {
  if (transforms.length === 0) return NO_RULES;
  const habits = await readHabits(servers.target);
  return servers.target.withConnection("rules", async (target) => {
    await target.run("begin");
    try {
      if (!schemaMade && typeof schema === "object") await trySchemaFile(target, schema.file, habits);
      if (!schemaMade && schema === "clone") {
        for (const { to } of transforms) await standInForClone(servers, { source, target }, catalog, to);
      }
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
      const problem = `The rules cannot be tried yet, because the schema cannot be made on trial: ${error.message}.`;
      return { ...NO_RULES, findings: [warning(problem, "They are tried once it is made, before any row is copied.")] };
    }
    const plan = await planRules({ source, target }, transforms, catalog, {
      habits,
      incomplete: !schemaMade && schema === "clone",
    });
    await target.run("rollback");
    return plan;
  });
}

/** Inside a DO block, a COMMIT in the file is an error, and cannot end our transaction. */
async function trySchemaFile(target: Connection, file: string, { searchPath }: Habits): Promise<void> {
  const sql = readSchemaFile(file).replace(/^(begin|commit);\s*$/gim, "");
  await target.run("select set_config('search_path', $1, true), set_config('rcdml.schema', $2, true)", [
    searchPath,
    sql,
  ]);
  await target.run(`do ${literal("begin execute pg_catalog.current_setting('rcdml.schema'); end")}`);
  await target.run("reset session authorization; reset role; set local search_path = pg_catalog");
}

async function standInForClone(servers: Servers, sides: Sides, { chosen }: SourceTables, name: string): Promise<void> {
  const [cloned] = tablesNamed([...chosen.tables, ...chosen.ancestors], name);
  if (!cloned || tablesNamed(await readCatalogTables(sides.target), name).length > 0) return;
  const columns = await mirrorColumns(sides, toTable(cloned, servers.source.version));
  if (await sides.target.value<boolean>("select to_regnamespace($1) is null", [identifier(cloned.schema)]))
    await sides.target.run(`create schema ${identifier(cloned.schema)}`);
  await sides.target.run(`create table ${qualified(cloned)} ${columnDefinitions(columns)}`);
}
