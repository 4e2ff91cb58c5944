import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { unquoted } from "../../postgres/sql/identifiers.js";
import { withoutEnding } from "../../postgres/sql/syntax.js";
import { type Finding, warning } from "../../report/finding.js";
import type { NewTask, Task } from "../../state/tasks.js";
import { say, TARGET, type Text } from "../../words.js";
import { statementOf } from "../queue/worker.js";
import { addedConstraint } from "./constraint-text.js";

/** Returns warnings. A GRANT or REVOKE that is not the role's to make raises no error, but only a warning of the server's. */
export async function runOptional(target: Connection, task: Pick<Task, "work" | "label">): Promise<Finding[]> {
  const statement = statementOf(task);
  let problem: Text | undefined;
  const hear = ({ code, message }: { code?: string; message?: string }): void => {
    if (code === SQLSTATE.privilegeNotGranted || code === SQLSTATE.privilegeNotRevoked)
      problem ??= `${statement.onError}: ${message}`;
  };
  target.client.on("notice", hear);
  try {
    await target.run("savepoint optional; set local client_min_messages = warning");
    await target.batch([statement]);
  } catch (error) {
    const { insufficientPrivilege, undefinedFunction, undefinedTable, undefinedColumn, undefinedObject } = SQLSTATE;
    if (!hasCode(error, insufficientPrivilege, undefinedFunction, undefinedTable, undefinedColumn, undefinedObject))
      throw error;
    await target.run("rollback to optional");
    problem = error.words;
  } finally {
    target.client.off("notice", hear);
  }
  if (problem === undefined || task.label.startsWith("comment EXTENSION")) return [];
  const sql = "sql" in task.work ? task.work.sql.trim().replaceAll("\n", " ") : "";
  return [
    warning(
      "definition-left",
      say`${problem}. It stays as the ${TARGET} has it.`,
      `If it is needed, have a role that may run this there: ${sql}`,
    ),
  ];
}

/**
 * Rows that were once written with its triggers off can break a key that is marked valid. They have arrived like any
 * others. But where one of its tables is `derived`, the fault may be a rule's, and the key must hold.
 */
export async function addForeignKey(target: Connection, task: NewTask, derived: number[]): Promise<Text[]> {
  const statement = statementOf(task);
  try {
    await target.run("savepoint key");
    await target.batch([statement]);
    return [];
  } catch (error) {
    if (!hasCode(error, SQLSTATE.foreignKeyViolation, SQLSTATE.duplicateObject)) throw error;
    await target.run("rollback to key");
    if (hasCode(error, SQLSTATE.duplicateObject)) {
      if (await freeName(target, statement.sql)) return addForeignKey(target, task, derived);
      throw error;
    }
    const orphans = await describeOrphans(target, statement.sql, derived).catch(() => undefined);
    if (orphans === undefined) throw error;
    return [say`Some rows break the ${task.label}, so it is NOT VALID on the ${TARGET}: ${orphans}.`];
  }
}

/** Its table as SQL, and its plain name. */
function namesOfKey(sql: string): [table: string, name: string] {
  const { owner = "", name = "" } = addedConstraint(sql) ?? {};
  return [owner, unquoted(name)];
}

/** A key has a part for each partition, which PostgreSQL names by counting. One may have taken the name of another key. */
async function freeName(target: Connection, sql: string): Promise<boolean> {
  const renames = await target.values<string>(
    `select format('alter table %s rename constraint %I to %I', conrelid::regclass, conname, left(conname, 12) || '_' || oid)
     from pg_constraint where contype = 'f' and conparentid <> 0 and (conrelid, conname) = ($1::regclass, $2)`,
    namesOfKey(sql),
  );
  for (const rename of renames) await target.run(rename);
  return renames.length > 0;
}

/** Adds the key NOT VALID, and names some of the rows that break it. */
async function describeOrphans(target: Connection, sql: string, derived: number[]): Promise<string | undefined> {
  await target.run(`${withoutEnding(sql)} not valid`);
  const [query] = await target.values<string>(
    `
    select format('select count(*) over () as count, %1$L || row(%2$s)::text as key from %3$s c where num_nulls(%2$s) = 0 '
                  'and not exists (select from %4$s p where (%5$s) = (%2$s)) limit 10',
                  '(' || string_agg(c.attname, ', ') || ')=', string_agg('c.' || quote_ident(c.attname), ', '),
                  conrelid::regclass, confrelid::regclass, string_agg('p.' || quote_ident(p.attname), ', '))
    from (select * from pg_constraint where contype = 'f' and conparentid = 0 and (conrelid, conname) = ($1::regclass, $2)) k,
    unnest(conkey, confkey) pair (child, parent), pg_attribute c, pg_attribute p
    where (c.attrelid, c.attnum, p.attrelid, p.attnum) = (conrelid, child, confrelid, parent)
      and not exists (select from unnest($3::oid[]) d (oid) where array[conrelid, confrelid] && array(select d.oid union select relid::oid from pg_partition_ancestors(d.oid)))
    group by conrelid, confrelid`,
    [...namesOfKey(sql), derived],
  );
  if (query === undefined) return undefined;
  const rows = await target.rows<{ count: number; key: string }>(query);
  if (!rows[0]) return "its columns are partly null in some rows";
  return `${counted(rows[0].count, "row")} with no parent, such as ${rows.map(({ key }) => key).join(", ")}`;
}
