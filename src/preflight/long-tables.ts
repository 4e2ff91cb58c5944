import type { Plan } from "../plan/plan.js";
import { formatDuration, formatSize } from "../plan/quantities.js";
import { bytesPerSnapshot, countableBytes } from "../plan/sizing.js";
import { Connection } from "../postgres/connect/connection.js";
import type { Connected } from "../postgres/connect/workers.js";
import { measureTables } from "../postgres/sql/pages.js";
import { type Finding, warning, those } from "../report/finding.js";
import { oidsOf, type Table, listedTables } from "../state/tables.js";
import { describingCollation, sortsAlike } from "../verify/key-order.js";
import { rcdml, say, type Text } from "../words.js";

const ACCEPT = "Accept that the source cannot remove dead rows for that long";

/** How long one snapshot must live for these bytes, and what would shorten that. Undefined if it is within `snapshot.max`. */
function overrun(plan: Plan, bytes: number, { shared }: { shared: boolean }): { time: string; or: string } | undefined {
  const jobs = shared ? plan.jobs : 1;
  const limit = bytesPerSnapshot(plan, jobs);
  if (bytes <= limit) return undefined;
  const throttled = limit < bytesPerSnapshot({ ...plan, throttle: {} }, jobs);
  return {
    time: formatDuration((plan.snapshot.max * bytes) / limit),
    or: throttled ? ", or raise throttle.rate" : shared ? ", or raise jobs" : "",
  };
}

function needsOneSnapshot({ label }: Table, bytes: number, time: string, why: string): string {
  return `${label} (${formatSize(bytes)}) needs one snapshot for about ${time}, which is more than snapshot.max: ${why}.`;
}

async function measure(source: Connection, tables: Table[]): Promise<{ table: Table; bytes: number }[]> {
  const logged = tables.filter((table) => table.logged);
  const sizes = await measureTables(source, oidsOf(logged));
  return logged.map((table) => ({ table, bytes: sizes.get(table.oid)?.bytes ?? 0 }));
}

/** Names the work that must be done in one snapshot, and is too much for `snapshot.max`. Rules read the `reversed` tables. */
export async function checkLongTables(
  { source, target, servers }: Connected,
  tables: Table[],
  plan: Plan,
  { copied, rawCopied }: { copied: boolean; rawCopied: number[] },
): Promise<Finding[]> {
  const measured = await measure(source, tables);
  const chunked = servers.source.version >= 14_00_00;
  const long = measured.flatMap((each) => {
    const over = overrun(plan, each.bytes, { shared: chunked });
    return over ? { ...each, ...over } : [];
  });
  const rules = checkRules(
    plan,
    measured.flatMap(({ table, bytes }) => (rawCopied.includes(table.oid) ? bytes : [])),
  );
  if (long.length === 0) return rules;

  const defaultCollation = `select ${describingCollation("100")}`;
  const sameOrder = (await source.value(defaultCollation)) === (await target.value(defaultCollation));
  const reason = ({ key, columns }: Table): string | undefined => {
    const keyColumns = columns.filter(({ name }) => key.includes(name));
    if (key.length === 0) return "it has no key that rcdml can use";
    if (!chunked && !copied) return "PostgreSQL 13 cannot copy a table in chunks";
    if (!keyColumns.every((column) => sortsAlike({ from: column, to: column })))
      return "verify cannot cut a key of its type into ranges";
    if (!sameOrder && keyColumns.some(({ category }) => category === "S"))
      return "the two servers sort its key differently, so verify cannot cut it into ranges";
    return undefined;
  };
  const findings = long.map(({ table, bytes, time, or }) => {
    const why = reason(table);
    if (!why) return !copied && checkLevelling(plan, table, bytes);
    const keyHelps = table.key.length === 0 && (chunked || copied);
    return warning(
      "long-snapshot",
      needsOneSnapshot(table, bytes, time, why),
      `${ACCEPT}${keyHelps ? ", or give it a primary key" : or}.`,
    );
  });
  return those(...findings, ...rules);
}

/** Chunks from several snapshots are brought to the last of them by one scan on the target, which has no index yet. */
function checkLevelling(plan: Plan, table: Table, bytes: number): Finding | false {
  const limit = countableBytes(plan);
  const why = "if it is written to during its copy, the rows that changed are replaced in one step at the end";
  return (
    bytes > limit &&
    warning(
      "long-snapshot",
      needsOneSnapshot(table, bytes, formatDuration((plan.snapshot.max * bytes) / limit), why),
      `${ACCEPT}.`,
    )
  );
}

/** The raw copies are read, and then the tables that the rules have filled, which are taken to be as large. */
function checkRules(plan: Plan, rawCopies: number[]): Finding[] {
  const over = overrun(plan, 2 * rawCopies.reduce((sum, bytes) => sum + bytes, 0), { shared: true });
  return those(
    over &&
      warning(
        "long-snapshot",
        `Comparing the tables that transforms fill needs one snapshot on the target for about ${over.time}, which is more than snapshot.max.`,
        `The source is not affected. Accept that the target cannot remove dead rows for that long${over.or}.`,
      ),
  );
}

/** For the tables that a schema change has made or rewritten, which one job copies in one transaction. */
export async function describeLongCopy(source: Connection, tables: Table[], plan: Plan): Promise<Text | undefined> {
  if (tables.length === 0) return undefined;
  const bytes = (await measure(source, tables)).reduce((sum, each) => sum + each.bytes, 0);
  const over = overrun(plan, bytes, { shared: false });
  return (
    over &&
    say`Following this schema change copies ${listedTables(tables)} (${formatSize(bytes)}) in one snapshot of about ${over.time}, which is more than snapshot.max. To copy in chunks instead, stop this command and run: ${rcdml("bulk-copy", "--redo")}`
  );
}
