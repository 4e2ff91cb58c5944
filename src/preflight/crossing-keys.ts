import type { Connection } from "../postgres/connect/connection.js";
import { blocker, type Finding } from "../report/finding.js";
import type { CrossingKey } from "../verify/crossing-keys.js";
import { say, TARGET } from "../words.js";

/** A foreign key needs only REFERENCES, and is exempt from row security. To look for its orphans, we must see every row. */
export async function checkCrossingKeys(target: Connection, keys: CrossingKey[]): Promise<Finding[]> {
  if (keys.length === 0) return [];
  const unread = await target.rows<{ label: string; schema: string; role: string; hidden: boolean }>(
    `select c.oid::regclass::text as label, relnamespace::regnamespace::text as schema, quote_ident(current_user) as role, hidden
     from pg_class c, row_security_active(c.oid) hidden
     where c.oid::regclass::text = any ($1)
       and (hidden or not has_schema_privilege(relnamespace, 'usage') or not has_table_privilege(c.oid, 'select'))`,
    [keys.map(({ outside }) => outside)],
  );
  return unread.map(({ label, schema, role, hidden }) =>
    blocker(
      "privilege",
      say`A foreign key ties a table that moves to ${label}, and ${role} cannot read all of that on the ${TARGET} to see that the key holds.`,
      say`On the ${TARGET}: grant usage on schema ${schema} to ${role}; grant select on ${label} to ${role};${hidden ? ` alter role ${role} bypassrls;` : ""}`,
    ),
  );
}
