import { redoCommand, refusal } from "../../errors.js";
import type { Extracts, Feature } from "../../migration/features.js";
import type { Using } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import { readStoredTables } from "../../state/tables.js";
import { say } from "../../words.js";
import { checkExtract } from "./check.js";
import { extracting, requireIntact } from "./files.js";
import { beginExtract, completeExtract, removeExtract, requireTrueManifest } from "./manifest.js";
import { loadFile, queueReload } from "./reload.js";
import { forgetFiles, readFiles } from "./state.js";

export const EXTRACTS: Extracts & Feature = {
  check: async ({ stored, plan }) => (stored?.planned ? [] : checkExtract(plan.extract)),
  remove: removeExtract,
  of: (migration) => {
    const { target, record } = migration;
    const folder = folderOf(migration);
    if (folder === undefined) return undefined;
    return {
      begin: (options) => beginExtract(folder, record, options),
      keep: (connection, file, load) => extracting(connection, folder, file, load),
      forget: forgetFiles,
      complete: () => completeExtract(target, folder, record),
      requireWhole: () => requireWholeExtract(migration, folder),
      queueReload: (pairs) => queueReload(target, pairs),
      load: (connection, pair, file, whilePaused) => loadFile(connection, pair, { ...file, folder }, whilePaused),
    };
  },
};

/** This host's plan may have it at another path than the host that began it. */
export function folderOf({ record, plan }: Using<"record" | "plan">): string | undefined {
  const begun = record.selection.extract;
  return begun === undefined || record.rehearsal ? begun : (plan.extract ?? begun);
}

async function requireWholeExtract(
  { target, record, plan, servers }: Using<"target" | "servers" | "record" | "plan">,
  folder: string,
): Promise<void> {
  await requireTrueManifest(target, folder, record);
  const filesOf = await readFiles(target);
  const tables = await readStoredTables(target);
  const lacking = tables.filter(({ oid, logged }) => logged && !filesOf.has(oid)).map(({ label }) => label);
  if (lacking.length > 0)
    throw refusal(
      "extract",
      `The extract no longer has ${listed(lacking)}, since a repair went past changes that it lacks.`,
      say`Read that from the source again with: ${redoCommand(lacking)}`,
    );
  const files = tables.flatMap((table) => (filesOf.get(table.oid) ?? []).map((file) => ({ table, file })));
  const check = async (): Promise<void> => {
    for (let next; (next = files.pop());) await requireIntact(folder, next.table, next.file, servers.target.signal);
  };
  await Promise.all(Array.from({ length: plan.jobs }, check)).finally(() => files.splice(0));
}
