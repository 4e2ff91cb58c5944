import { findAlike } from "../catalog/same-form.js";
import type { SourceTables } from "../catalog/source.js";
import { type Ownership, ownerOf } from "../copy/definitions/ownership.js";
import { isSkipped, skipsOf } from "../copy/definitions/skipping.js";
import { readHiddenMappings } from "../copy/definitions/user-mappings.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import type { Sides } from "../postgres/connect/workers.js";
import { findPgDump, pgDumpNeeded } from "../postgres/programs/pg-dump.js";
import {
  belongsToExtension,
  comparableName,
  IS_USERS_EVENT_TRIGGER,
  isUserSchema,
  makingExtensionSchema,
  MOVED_EXTENSIONS,
} from "../postgres/sql/identifiers.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { say, SOURCE, TARGET } from "../words.js";
import type { ServerFacts } from "./source-server.js";
import { namedIn, schemaIn, textIn } from "../postgres/sql/renames.js";

export async function checkPgDump(source: Server): Promise<Finding[]> {
  const needed = pgDumpNeeded(source);
  const found = await findPgDump(needed);
  const fix = `Install pg_dump ${needed} or later (Debian: postgresql-client-${needed}) or name it in PG_DUMP; or set schema in the plan to existing or a file.`;
  return those(
    !found && blocker("pg-dump", "pg_dump was not found, and schema: clone needs it.", fix),
    found &&
      found.major < needed &&
      blocker("pg-dump", `${found.path} is pg_dump ${found.major}, which is too old for this ${source.name}.`, fix),
  );
}

const RELATIONS = `
  select format('%I.%I', nspname, relname) as name, c.oid, nspname as schema, relname as object,
         case relkind when 'c' then 'pg_type'::regclass::oid || '/' || reltype else c.tableoid || '/' || c.oid end as address, relkind in ('r', 'p') as "isTable"
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'v', 'm', 'S', 'f', 'c') and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}
    and not ${belongsToExtension("reltype", "pg_type")}`;

/** What the cloned definitions rely on, and what they would collide with. */
export async function checkClone(
  sides: Sides,
  catalog: SourceTables,
  facts: ServerFacts,
  access: Selection,
): Promise<Finding[]> {
  const { source, target } = sides;
  const missing = async (ours: string, theirs: string): Promise<string[]> => {
    const present = new Set(await target.values<string>(theirs));
    return (await source.values<string>(ours)).filter((name) => !present.has(name));
  };
  const collations = await missing(
    `select distinct quote_ident(collname) from pg_collation c join pg_depend on refclassid = c.tableoid and refobjid = c.oid
     where collnamespace = 'pg_catalog'::regnamespace and deptype = 'n'
     union select quote_ident(collname) from pg_collation c join pg_attribute on attcollation = c.oid
     where collnamespace = 'pg_catalog'::regnamespace and attrelid >= 16384`,
    "select quote_ident(collname) from pg_collation where collencoding in (-1, pg_char_to_encoding(current_setting('server_encoding')))",
  );
  const tablespaces =
    access.tablespaces === "drop"
      ? []
      : await missing(
          "select distinct quote_ident(spcname) from pg_class join pg_tablespace t on t.oid = reltablespace where not relisshared",
          "select quote_ident(spcname) from pg_tablespace where has_tablespace_privilege(oid, 'create')",
        );
  type Row = { name: string; oid: number; schema: string; object: string; address: string; isTable: boolean };
  const taken = new Set((await target.rows<Row>(RELATIONS)).map(({ name }) => comparableName(name)));
  const alike = taken.size > 0 ? await findAlike(sides) : new Set();
  const behind = new Set(catalog.dependents.map(({ tableOid }) => tableOid));
  const collisions = (await source.rows<Row>(RELATIONS)).flatMap((row) => {
    const [name, names] = [textIn(target, row.name), { ...namedIn(target, row), part: "" }];
    const isKept = alike.has(row.address) || (!row.isTable && isSkipped(skipsOf(access), names));
    return taken.has(comparableName(name)) && !behind.has(row.oid) && !isKept ? [name] : [];
  });
  const closed = await target.values<string>(
    "select quote_ident(nspname) from pg_namespace where nspname = any ($1) and not has_schema_privilege(oid, 'create')",
    [[...new Set(catalog.tables.map(({ schema }) => schemaIn(target, schema)))]],
  );
  const left = await source.values<string>(`
    select 'subscription ' || quote_ident(subname) from pg_subscription where subdbid = (select oid from pg_database where datname = current_database())`);
  const eventTriggers =
    facts.superuser || target.renames.length > 0
      ? []
      : await source
          .values<string>(`select quote_ident(evtname) from pg_event_trigger e where ${IS_USERS_EVENT_TRIGGER}`)
          .then((names) => names.filter((object) => !isSkipped(skipsOf(access), { schema: "", object, part: "" })));
  return those(
    collisions.length > 0 &&
      blocker(
        "target-not-empty",
        say`The ${TARGET} already has ${listed(collisions, 10)}.`,
        say`Use a new database as the ${TARGET}, or set schema: existing in the plan. To keep one that is no table, list it under definitions.skip.`,
      ),
    ...(await checkExtensions(sides, facts)),
    ...(facts.superuser ? [] : await checkOwnership(sides, catalog, facts, access)),
    ...collations.map((name) =>
      blocker(
        "collation",
        say`The ${TARGET} has no collation ${name}.`,
        say`Install that locale on the ${TARGET}'s host, then: select pg_import_system_collations('pg_catalog');`,
      ),
    ),
    ...tablespaces.map((name) =>
      blocker(
        "tablespace",
        say`The ${TARGET} has no tablespace ${name} that ${facts.role} may use.`,
        say`On the ${TARGET}: create tablespace ${name} owner ${facts.role} location '…'; or set tablespaces: drop in the plan.`,
      ),
    ),
    ...closed.map((name) =>
      blocker(
        "privilege",
        say`${facts.role} may not create tables in the ${TARGET}'s schema ${name}.`,
        say`On the ${TARGET}: grant create on schema ${name} to ${facts.role};`,
      ),
    ),
    // Providers let their admin role make them.
    eventTriggers.length > 0 &&
      !facts.provider &&
      blocker(
        "privilege",
        `Only a superuser can create the event trigger ${listed(eventTriggers)}.`,
        say`Connect to the ${TARGET} as a superuser, or list it under definitions.skip.`,
      ),
    left.length > 0 &&
      warning(
        "definition-left",
        say`These stay on the ${SOURCE}, untouched, and do not move: ${listed(left)}.`,
        say`Create them on the ${TARGET} after Go Live.`,
      ),
  );
}

/** What a superuser could do on the target regardless, and this role cannot. */
async function checkOwnership(
  { source, target }: Sides,
  { tables }: SourceTables,
  facts: ServerFacts,
  access: Ownership,
): Promise<Finding[]> {
  const me = await target.row<{ name: string; bypasses: boolean }>(
    "select rolname as name, rolbypassrls as bypasses from pg_roles where rolname = current_user",
  );
  const oids = oidsOf(tables);
  const forced = await source.values<string>(
    "select oid::regclass::text from pg_class where oid = any ($1) and relrowsecurity and relforcerowsecurity",
    [oids],
  );
  const homeless = await source.rows<{ role: string; owner: string; schema: string }>(
    `select distinct pg_get_userbyid(relowner) as role, relowner::regrole::text as owner, relnamespace::regnamespace::text as schema
     from pg_class where oid = any ($1) and pg_get_userbyid(relowner) <> $2 and not has_schema_privilege(relowner, relnamespace, 'create')`,
    [oids, me.name],
  );
  return those(
    forced.length > 0 &&
      !me.bypasses &&
      blocker(
        "privilege",
        say`Row security on ${listed(forced)} would hide rows from ${facts.role} on the ${TARGET}.`,
        say`On the ${TARGET}: alter role ${facts.role} bypassrls;`,
      ),
    ...homeless
      .filter(({ role }) => ownerOf(role, access) === role)
      .map(({ owner, schema }) =>
        blocker(
          "privilege",
          `${owner} owns tables in ${schema} and may not create there, so only a superuser could give them to it.`,
          say`On the ${SOURCE}: grant create on schema ${schema} to ${owner};`,
        ),
      ),
  );
}

async function checkExtensions(
  { source, target }: Sides,
  { role, superuser, provider }: ServerFacts,
): Promise<Finding[]> {
  const wanted = await source.rows(`select extname as name, extschema as schema from ${MOVED_EXTENSIONS} e`);
  const found = await target.rows<{
    name: string;
    schema: string;
    available: boolean;
    guarded: boolean;
    elsewhere: string | null;
  }>(
    `select quote_ident(wanted.name) as name, quote_ident(wanted.schema) as schema, e.name is not null as available,
            installed_version is null and v.superuser and not v.trusted as guarded,
            (select quote_ident(nspname) from pg_extension join pg_namespace n on n.oid = extnamespace
             where extname = wanted.name and nspname <> wanted.schema) as elsewhere
     from json_to_recordset($1) wanted (name text, schema text)
     left join pg_available_extensions e on e.name = wanted.name
     left join pg_available_extension_versions v on v.name = e.name and v.version = e.default_version`,
    [JSON.stringify(wanted)],
  );
  return found.flatMap(({ name, schema, available, guarded, elsewhere }) => {
    const create = makingExtensionSchema(schema, role);
    return those(
      !available &&
        blocker(
          "extension",
          say`The ${TARGET} does not have the extension ${name}.`,
          say`${provider?.extensions ?? say`Install its package on the ${TARGET}'s host.`} Or list it in extensions.exclude.`,
        ),
      // A provider lets its admin role create more than the catalog shows. The trial of the schema tells.
      available &&
        guarded &&
        !superuser &&
        !provider &&
        blocker(
          "privilege",
          say`${role} may not create the extension ${name} on the ${TARGET}.`,
          say`On the ${TARGET}, as a role that may: ${create}create extension ${name} schema ${schema} cascade;`,
        ),
      elsewhere !== null &&
        blocker(
          "extension",
          say`The ${TARGET} has the extension ${name} in the schema ${elsewhere}, and the ${SOURCE}'s definitions look for it in ${schema}.`,
          target.renames.length > 0
            ? `If none of them uses it, list it in extensions.exclude. Otherwise, since the target's other tenants may use it, move it on the source: alter extension ${name} set schema ${elsewhere};`
            : say`If none of them uses it, list it in extensions.exclude. Otherwise, on the ${TARGET}: ${create}alter extension ${name} set schema ${schema};`,
        ),
    );
  });
}

export async function checkUserMappings(source: Connection): Promise<Finding[]> {
  return (await readHiddenMappings(source)).map((name) =>
    blocker(
      "user-mappings",
      `This role may not read the options of the user mapping ${name}, which would arrive without them.`,
      say`Connect to the ${SOURCE} as a superuser; or drop the mapping and make it again on the ${TARGET}; or use a schema file.`,
    ),
  );
}
