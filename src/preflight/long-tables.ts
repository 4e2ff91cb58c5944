import type { Plan } from "../plan/plan.js";
import { formatDuration, formatSize } from "../plan/quantities.js";
import { bytesPerSnapshot } from "../plan/sizing.js";
import type { Connected } from "../postgres/crew.js";
import { measureTables } from "../postgres/pages.js";
import { type Finding, warning } from "../report/finding.js";
import { oidsOf, type Table } from "../state/tables.js";
import { describingCollation, sortsAlike } from "../verify/key-order.js";

/** Names the tables that must be read in one snapshot, and are too large for `snapshot.max`. */
export async function checkLongTables(
  { source, target, servers }: Connected,
  tables: Table[],
  plan: Plan,
  { copied }: { copied: boolean },
): Promise<Finding[]> {
  const sizes = await measureTables(source, oidsOf(tables));
  const chunked = servers.source.version >= 14_00_00;
  const limit = bytesPerSnapshot(plan, chunked ? plan.jobs : 1);
  const bytesOf = ({ oid }: Table): number => sizes.get(oid)?.bytes ?? 0;
  const long = tables.filter((table) => table.logged && bytesOf(table) > limit);
  if (long.length === 0) return [];

  const defaultCollation = `select ${describingCollation("100")}`;
  const sameOrder = (await source.value(defaultCollation)) === (await target.value(defaultCollation));
  const reason = ({ key, columns }: Table): string | undefined => {
    const keyColumns = columns.filter(({ name }) => key.includes(name));
    if (key.length === 0) return "it has no key";
    if (!chunked && !copied) return "PostgreSQL 13 cannot copy a table in chunks";
    if (!keyColumns.every((column) => sortsAlike({ from: column, to: column })))
      return "verify cannot cut a key of its type into ranges";
    if (!sameOrder && keyColumns.some(({ category }) => category === "S"))
      return "the two servers sort its key differently, so verify cannot cut it into ranges";
    return undefined;
  };
  return long.flatMap((table) => {
    const why = reason(table);
    if (!why) return [];
    const time = formatDuration((plan.snapshot.max * bytesOf(table)) / limit);
    return warning(
      `${table.label} (${formatSize(bytesOf(table))}) needs one snapshot for about ${time}, which is more than snapshot.max: ${why}.`,
      table.key.length === 0
        ? "Give it a primary key, or accept that the source cannot remove dead rows for that long."
        : "Accept that the source cannot remove dead rows for that long, or raise jobs.",
    );
  });
}
