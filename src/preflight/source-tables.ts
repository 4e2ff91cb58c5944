import { neededIdentity } from "../catalog/identity.js";
import type { Chosen } from "../catalog/selection.js";
import type { SourceTables } from "../catalog/source.js";
import { mayReadPages } from "../copy/objects/large-object-sums.js";
import type { Plan } from "../plan/plan.js";
import { counted, formatSize, listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { belongsToExtension, isUserSchema } from "../postgres/sql/identifiers.js";
import { measureTables } from "../postgres/sql/pages.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import { oidsOf } from "../state/tables.js";
import { say, SOURCE } from "../words.js";

/** Whether we can read every row of each table, publish it and guard it, without breaking the application. */
export async function checkTables(
  source: Connection,
  { tables, ancestors }: Chosen,
  serverVersion: number,
): Promise<Finding[]> {
  const facts = await source.rows<{
    oid: number;
    role: string;
    owner: string;
    owned: boolean;
    usable: boolean;
    hidden: boolean;
    listedIn: string | null;
  }>(
    `select c.oid, quote_ident(current_user) as role, relowner::regrole::text as owner, pg_has_role(relowner, 'usage') as owned,
            has_schema_privilege(relnamespace, 'usage') and has_table_privilege(c.oid, 'select')
              and has_table_privilege(c.oid, 'trigger') and has_table_privilege(c.oid, 'update, delete, truncate') as usable,
            relkind = 'r' and row_security_active(c.oid) as hidden,
            (select min(pubname) from pg_publication_rel r join pg_publication p on p.oid = prpubid
             where prrelid = c.oid and (pubupdate or pubdelete) and to_jsonb(r) ->> 'prattrs' is not null) as "listedIn"
     from pg_class c where c.oid = any ($1)`,
    [oidsOf([...tables, ...ancestors])],
  );
  const byOid = new Map(facts.map((fact) => [fact.oid, fact]));
  return [...tables, ...ancestors].flatMap((table) => {
    const { label, kind, schema } = table;
    const fact = byOid.get(table.oid);
    if (!fact) return [];
    const becomesFull = kind === "plain" && neededIdentity(table)?.kind === "f";
    const full = table.logged && (becomesFull || table.identity.kind === "f");
    return those(
      kind === "foreign" &&
        blocker(
          "foreign-table",
          `${label} is a foreign table that others inherit from, so it cannot be guarded.`,
          "Exclude its children.",
        ),
      !fact.owned &&
        blocker(
          "privilege",
          `${fact.role} does not own ${label}, so it can neither publish nor guard it.`,
          say`On the ${SOURCE}: grant ${fact.owner} to ${fact.role}; or exclude the table.`,
        ),
      fact.owned &&
        !fact.usable &&
        blocker(
          "privilege",
          `${fact.role} lacks a privilege on ${label} or on its schema ${schema}.`,
          say`On the ${SOURCE}: grant all on ${label} to ${fact.role};`,
        ),
      fact.hidden &&
        blocker(
          "privilege",
          `Row security hides rows of ${label} from ${fact.role}.`,
          `On both servers: alter role ${fact.role} bypassrls; or: alter table ${label} no force row level security;`,
        ),
      becomesFull &&
        fact.listedIn !== null &&
        blocker(
          "replica-identity",
          `${label} needs a full replica identity, which would break its column list in the publication ${fact.listedIn}.`,
          "Give it a primary key with no generated column, or exclude it.",
        ),
      full &&
        serverVersion >= 18_00_00 &&
        table.columns.some(({ virtual }) => virtual) &&
        blocker(
          "replica-identity",
          `${label} has a virtual column and needs a full replica identity, so publishing it would make its updates fail.`,
          "Give it a primary key and the default replica identity, or exclude it.",
        ),
    );
  });
}

/** What lies outside the tables: sequences and large objects. */
export async function checkOtherData(source: Connection, { dependents }: SourceTables): Promise<Finding[]> {
  const role = await source.value<string>("select quote_ident(current_user)");
  const sequences = await source.values<string>(
    `select c.oid::regclass::text from pg_class c join pg_namespace n on n.oid = relnamespace
     where case when relkind = 'S' then not has_sequence_privilege(c.oid, 'select') or not has_schema_privilege(n.oid, 'usage') end
       and relpersistence <> 't' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")} and c.oid <> all ($1)`,
    [dependents.flatMap(({ tableOid }) => tableOid ?? [])],
  );
  const objectOwners = await source.values<string>(
    `select distinct lomowner::regrole::text from pg_largeobject_metadata where not pg_has_role(lomowner, 'usage')`,
  );
  return [
    ...sequences.map((name) =>
      blocker(
        "privilege",
        `${role} may not read the sequence ${name}.`,
        say`On the ${SOURCE}: grant select on ${name} to ${role};`,
      ),
    ),
    ...objectOwners.map((owner) =>
      blocker(
        "privilege",
        `${role} may not read the large objects of ${owner}.`,
        say`On the ${SOURCE}: grant ${owner} to ${role};`,
      ),
    ),
  ];
}

/** The few things whose cost inside the freeze grows with their size. */
export async function checkPause(
  source: Connection,
  { tables, chosen }: SourceTables,
  plan: Pick<Plan, "unlogged">,
): Promise<Finding[]> {
  const unlogged = tables.filter(({ logged }) => !logged && plan.unlogged !== "empty");
  const indexed = new Set(oidsOf(chosen.tables.filter(({ indexes }) => indexes.some(({ usual }) => usual))));
  const keyless = tables.filter(
    ({ oid, logged, key, lookup }) => logged && key.length + lookup.length === 0 && !indexed.has(oid),
  );
  const sizes = await measureTables(source, oidsOf([...unlogged, ...keyless]));
  const bytes = ({ oid }: { oid: number }): number => sizes.get(oid)?.bytes ?? 0;
  const sized = (some: typeof tables): string =>
    listed(
      some.toSorted((a, b) => bytes(b) - bytes(a)).map((table) => `${table.label} (${formatSize(bytes(table))})`),
      10,
    );
  const objects = await source.row<{ count: number; bytes: number }>(
    `select count(*), pg_table_size('pg_largeobject') as bytes from pg_largeobject_metadata`,
  );
  return those(
    unlogged.length > 0 &&
      warning(
        "unlogged",
        `Unlogged tables that are still being written are copied whole inside the freeze: ${sized(unlogged)}.`,
        "If one is large and busy, make it logged, or set unlogged: empty.",
      ),
    keyless.length > 0 &&
      warning(
        "no-key",
        `A merge scans a table with no key and no index if its rows were updated or deleted, inside the freeze too: ${sized(keyless)}.`,
        "If one is large and is not only inserted into, give it a primary key or an index.",
      ),
    objects.count > 0 &&
      !(await mayReadPages(source)) &&
      warning(
        "large-objects",
        `${counted(objects.count, "large object")} (${formatSize(objects.bytes)}) will be compared inside the freeze, since this role cannot see which have changed.`,
        say`Allow for reading them once in downtime.max, or on the ${SOURCE}: grant select on pg_largeobject to the migrating role.`,
      ),
  );
}
