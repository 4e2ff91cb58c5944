import { toTable } from "../../catalog/identity.js";
import { readCatalogTables } from "../../catalog/relations.js";
import { tablesNamed } from "../../catalog/selection.js";
import type { SourceTables } from "../../catalog/source.js";
import type { Using } from "../../migration/migration.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Servers, Sides } from "../../postgres/connect/workers.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import type { Trial, TrialResult } from "../../preflight/preflight.js";
import { trySchemaFile } from "../../preflight/schema-file.js";
import { warning } from "../../report/finding.js";
import { planTransforms } from "./planning/plan.js";
import { columnDefinitions, rawCopyColumns } from "./planning/raw-copies.js";
import { readSessionDefaults } from "./planning/session-defaults.js";

const NO_TRANSFORMS: TrialResult = { filled: [], rawCopied: [], findings: [] };

/**
 * Tries the rules on the target. Tables that the copy is still to make are made for the trial, in a transaction that
 * never commits.
 */
export async function tryTransforms(
  {
    servers,
    source,
    scope,
    transforms,
    plan: { timezone },
  }: Using<"plan" | "source" | "servers" | "scope" | "transforms">,
  { catalog, schemaMade }: Trial,
): Promise<TrialResult> {
  const { schema } = scope.selection;
  if (transforms.length === 0) return NO_TRANSFORMS;
  const defaults = await readSessionDefaults(servers.target, timezone);
  return servers.target.withConnection("rules", async (target) => {
    await target.run("begin");
    try {
      if (!schemaMade && typeof schema === "object") await trySchemaFile(target, schema.file, defaults.searchPath);
      if (!schemaMade && schema === "clone") {
        for (const { to } of transforms) await standInForClone(servers, { source, target }, catalog, to);
      }
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
      const problem = `The transforms cannot be tried yet, because the schema cannot be made on trial: ${error.message}.`;
      return {
        ...NO_TRANSFORMS,
        findings: [warning("untried", problem, "They are tried once it is made, before any row is copied.")],
      };
    }
    const plan = await planTransforms({ source, target }, transforms, catalog, {
      defaults,
      incomplete: !schemaMade && schema === "clone",
    });
    await target.run("rollback");
    return {
      findings: plan.findings,
      rawCopied: [...plan.rawCopies.keys()],
      filled: plan.outputs.map(({ definition }) => definition.into),
    };
  });
}

async function standInForClone(servers: Servers, sides: Sides, { chosen }: SourceTables, name: string): Promise<void> {
  const [cloned] = tablesNamed([...chosen.tables, ...chosen.ancestors], name);
  if (!cloned || tablesNamed(await readCatalogTables(sides.target), name).length > 0) return;
  const columns = await rawCopyColumns(sides, toTable(cloned, servers.source.version));
  if (await sides.target.value<boolean>("select to_regnamespace($1) is null", [identifier(cloned.schema)]))
    await sides.target.run(`create schema ${identifier(cloned.schema)}`);
  await sides.target.run(`create table ${qualified(cloned)} ${columnDefinitions(columns)}`);
}
