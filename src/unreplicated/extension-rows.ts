import { isNeededAtOnce } from "../catalog/extension-rows.js";
import { type ExtensionTable, readExtensionTables } from "../catalog/extension-tables.js";
import type { Keeping, Participant } from "../cutover/participant.js";
import { carryExtensionRows } from "../migration/copying/extension-rows.js";
import type { Using } from "../migration/migration.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";

/** The rows that a user has put into an extension's tables are tried before the freeze, and brought over inside it. */
export async function carryingExtensionRows(
  migration: Sides & Using<"record" | "emit">,
  keeping: Keeping,
): Promise<Participant> {
  const { source, target, record } = migration;
  const filter = record.selection.tables;
  const [theirs, all] = await Promise.all([readExtensionTables(source, filter), readExtensionTables(target, filter)]);
  const ours = all.filter(({ label }) => theirs.some((each) => each.label === label));
  const { ahead } = keeping.kept;
  let isCarried = false;
  return {
    async ready() {
      const extensionRows = await witness(source, theirs);
      await carryExtensionRows(migration, { trial: true });
      Object.assign(ahead ?? {}, { extensionRows, targetsExtensionRows: await witness(target, ours) });
    },
    async look() {
      if (isCarried) return undefined;
      const [now, there] = await Promise.all([witness(source, theirs), witness(target, ours)]);
      const isSame = now !== undefined && now === ahead?.extensionRows && there === (ahead.targetsExtensionRows ?? "");
      if (isSame) return undefined;
      return async () => {
        await carryExtensionRows(migration, { trial: false });
        isCarried = true;
      };
    },
  };
}

/**
 * Stays the same until one of those tables is written. Undefined if that would not spare the freeze from bringing them over,
 * because some were only tried.
 */
async function witness(side: Connection, tables: ExtensionTable[]): Promise<string | undefined> {
  if (tables.length === 0) return "";
  if (!tables.every((table) => table.readable && isNeededAtOnce(table))) return undefined;
  const sums = tables.map(({ label, isSequence }) =>
    isSequence
      ? `(select concat(last_value, is_called) from ${label})`
      : `(select concat(count(*), '/', sum(xmin::text::int8)) from only ${label})`,
  );
  return side.value<string>(`select array[${sums.join(", ")}]::text`);
}
