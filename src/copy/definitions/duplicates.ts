import { redoCommand, Refusal } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { ServerError } from "../../postgres/connect/sqlstate.js";
import { HOME } from "../../postgres/sql/home.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import type { Relation, Table } from "../../state/tables.js";
import { type Definition, STAGE, type Task } from "../../state/tasks.js";
import { say, SOURCE } from "../../words.js";

export const DUPLICATES = say`The ${SOURCE} has those rows too, so its index is damaged, or the two servers compare values differently. Find them there with enable_indexscan and enable_bitmapscan off, delete or correct them, and reindex the table.`;

/** The copied rows are the snapshot's, so only a merge can bring the operator's correction. */
export async function postpone(target: Connection, { id }: Task): Promise<void> {
  await target.run(
    `update ${HOME}.tasks set stage = ${STAGE.finish}, work = work || '{"postponed": true}' where id = ${id}`,
  );
}

export function hasPostponed(target: Connection): Promise<boolean> {
  return target.value<boolean>(`select exists (select from ${HOME}.tasks where not done and work ? 'postponed')`);
}

export function holdsKey({ sql }: Definition, { key }: Table): boolean {
  return key.length > 0 && key.every((name) => sql.slice(sql.indexOf("(")).includes(identifier(name)));
}

/** A merge cannot tell two rows with one key apart. */
export function refuseDuplicateKeys({ problem }: ServerError, { label }: Relation): Refusal {
  return new Refusal("constraint", problem, say`${DUPLICATES} Then run: ${redoCommand([label])}`);
}
