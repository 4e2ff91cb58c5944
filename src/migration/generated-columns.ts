import { readTargetPins } from "../apply/pins.js";
import { suspending } from "../apply/suspensions.js";
import { columnsThatCall } from "../catalog/generated-columns.js";
import { Refusal } from "../errors.js";
import { counted } from "../plan/quantities.js";
import type { Connection } from "../postgres/connection.js";
import { identifier } from "../postgres/identifiers.js";
import { type Table, type TablePair, targetRows } from "../state/tables.js";

/**
 * When the function behind a stored generated column is replaced, the source's rows keep their values, even through an update of
 * another column. The target computes the column anew for each row that it merges. So two equal tables can part at any moment,
 * unless every row has the value that it would get now.
 */
export function callsUsersFunction({ storage }: Table): boolean {
  return storage.routines !== undefined;
}

/** Asked of the target's rows, so that no function of the user's runs on the source. A checksum must then find the source's equal. */
export async function requireFreshValues(target: Connection, pair: TablePair): Promise<void> {
  const columns = await target.values<string>(
    `select format('%I::text is distinct from (%s)::%s::text', attname, pg_get_expr(adbin, adrelid), format_type(atttypid, atttypmod))
     from ${columnsThatCall("$1")}`,
    [pair.into.oid],
  );
  if (columns.length === 0) return;
  const pins = (await readTargetPins(target)).filter(({ tables }) => tables.includes(pair.into.oid));
  const { before, after } = suspending({ suspensions: pins }, "merge");
  const count = await target.transaction(async () => {
    await target.run(before);
    const found = await target.value<number>(`select count(*) from ${targetRows(pair)} where ${columns.join(" or ")}`);
    await target.run(after);
    return found;
  });
  if (count === 0) return;
  throw new Refusal(
    `In ${counted(count, "row")} of ${pair.table.label}, a generated column has a value from before its function was replaced.\n` +
      `Nothing is lost. ${adviseRecomputing(pair.table)}`,
  );
}

export function adviseRecomputing({ label, columns }: Table): string {
  const names = columns.filter(({ generated }) => generated).map(({ name }) => identifier(name));
  return (
    "The target can only compute such a column, and cannot be given an old value. On the source, do one of these, then run the same command again.\n" +
    `  To compute the values anew: update ${label} set ${names.map((name) => `${name} = default`).join(", ")};\n` +
    `  To keep them, in a plain column: alter table ${label} ${names.map((name) => `alter ${name} drop expression`).join(", ")};`
  );
}
