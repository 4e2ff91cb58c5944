import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { globOf, isLeftOut, isUserSchema } from "../postgres/sql/identifiers.js";
import { type Finding, those, warning } from "../report/finding.js";
import type { Selection } from "../state/record.js";

/** Names in `schemas.exclude`, `extensions.exclude` and `owners` that do less, or more, than was meant. */
export async function checkLeftOut(source: Connection, { schemas, extensions, owners }: Selection): Promise<Finding[]> {
  const mapped = typeof owners === "object" ? Object.keys(owners) : [];
  if (!schemas?.exclude.length && !extensions?.exclude.length && mapped.length === 0) return [];
  const found = await source.row<Record<"schemas" | "extensions" | "roles" | "partitions", string[]>>(`
    select array(select nspname::text from pg_namespace) as schemas, array(select extname::text from pg_extension) as extensions,
           array(select rolname::text from pg_roles) as roles,
           array(select format('%s of %s', inhrelid::regclass, inhparent::regclass) from pg_inherits
                 join pg_class c on c.oid = inhrelid join pg_namespace cn on cn.oid = c.relnamespace
                 join pg_class p on p.oid = inhparent join pg_namespace pn on pn.oid = p.relnamespace
                 where p.relkind in ('r', 'p') and ${isLeftOut("schemas", "cn.nspname")} and ${isUserSchema("pn.nspname")} order by 1) as partitions`);
  const idle = (key: "schemas" | "extensions", patterns: string[] = []): string[] =>
    patterns
      .filter((pattern) => !found[key].some((name) => globOf(pattern).test(name)))
      .map((pattern) => `${pattern} in ${key}.exclude`);
  const unknown = [
    ...idle("schemas", schemas?.exclude),
    ...idle("extensions", extensions?.exclude),
    ...mapped.filter((role) => !found.roles.includes(role)).map((role) => `${role} in owners`),
  ];
  return those(
    ...unknown.map((name) =>
      warning("filter", `${name} matches nothing on the source.`, "Check its spelling: names are case-sensitive."),
    ),
    found.partitions.length > 0 &&
      warning(
        "left-out",
        `These partitions are in an excluded schema, so their parents arrive without their rows: ${listed(found.partitions, 10)}.`,
        "If those rows are needed, move the partitions to another schema first.",
      ),
  );
}
