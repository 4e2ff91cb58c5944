import { migrationName } from "../plan/names.js";
import type { Plan } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import { isUserSchema, type LeftOut } from "../postgres/sql/identifiers.js";
import {
  hasDump,
  type Landmarks,
  type MigrationRecord,
  NO_LANDMARKS,
  type ObjectSums,
  type Selection,
} from "../state/record.js";
import { oidsOf, type Table } from "../state/tables.js";
import { type Dependent, readDatabaseWide, readDependents, readOthersEventTriggers } from "./dependents.js";
import { toTable } from "./identity.js";
import { type CatalogDefinition, readDefinitions, sumObjects } from "./objects.js";
import { readCatalogTables } from "./relations.js";
import { choose, type Chosen } from "./selection.js";

export type Scope = Pick<MigrationRecord, "name" | "selection">;

/** What the source holds, as far as this migration is concerned. */
export interface SourceTables {
  chosen: Chosen;
  tables: Table[];
  /** What stays behind with the excluded tables. */
  dependents: Dependent[];
}

export interface SourceCatalog extends SourceTables {
  definitions: CatalogDefinition[];
  /** Empty where the operator defines the target: see `Watch`. */
  objects: ObjectSums;
  landmarks: Landmarks;
  /** The slot gives a change's table by its name alone. */
  byName: boolean;
}

const LANDMARKS = `
  select (select coalesce(json_object_agg(oid, nspname), '{}') from pg_namespace where ${isUserSchema("nspname")}) as schemas,
         (select coalesce(json_object_agg(oid, array(
                   select json_build_array(e.oid::int8, enumlabel) from pg_enum e where enumtypid = t.oid order by enumsortorder)), '{}')
          from pg_type t where typtype = 'e') as labels`;

export async function chooseTables(source: Connection, { name, selection }: Scope): Promise<Chosen> {
  return choose(await readCatalogTables(source, name), selection.tables);
}

export async function readSourceTables(source: Connection, scope: Scope): Promise<SourceTables> {
  const [version, chosen] = await Promise.all([
    source.value<number>("select current_setting('server_version_num')::int"),
    chooseTables(source, scope),
  ]);
  const dependents = await readDependents(source, oidsOf(chosen.excluded));
  if (scope.selection.ownTriggersOnly) dependents.push(...(await readOthersEventTriggers(source)));
  if (scope.selection.schemas?.rename) dependents.push(...(await readDatabaseWide(source)));
  return { chosen, dependents, tables: chosen.tables.map((table) => toTable(table, version)) };
}

export async function readLeftBehind(source: Connection, scope: Scope): Promise<Dependent[]> {
  const { include, exclude } = scope.selection.tables;
  return include.length + exclude.length > 0 ? (await readSourceTables(source, scope)).dependents : [];
}

/** Call it in a transaction that keeps one snapshot, and give it the tables if that has read them. */
export async function readSourceCatalog(
  source: Connection,
  scope: Scope,
  tables?: SourceTables,
): Promise<SourceCatalog> {
  const found = tables ?? (await readSourceTables(source, scope));
  const dumped = hasDump(scope.selection);
  const [all, read] = await Promise.all([
    readDefinitions(source, { leftOut: found.dependents }),
    dumped ? source.row<Landmarks>(LANDMARKS) : NO_LANDMARKS,
  ]);
  const byName = scope.selection.plugin === "wal2json";
  const { within } = scope.selection.tables;
  const rename = new Map(Object.entries(scope.selection.schemas?.rename ?? {}));
  const isWithin = (schema: string): boolean => within?.includes(schema) ?? true;
  const definitions = all.filter(({ object, names }) =>
    isWithin(object.startsWith("schema ") ? names.object : names.schema),
  );
  // They are compared with a dump's tasks, which have the target's names.
  const schemas = Object.entries(read.schemas).flatMap(([oid, name]) =>
    isWithin(name) ? [[oid, rename.get(name) ?? name]] : [],
  );
  const landmarks = { ...read, schemas: Object.fromEntries(schemas) as Landmarks["schemas"] };
  return { ...found, definitions, landmarks, byName, objects: dumped ? sumObjects(definitions) : {} };
}

export function readSourceCatalogNow(source: Connection, scope: Scope): Promise<SourceCatalog> {
  return source.transaction(() => readSourceCatalog(source, scope), "begin isolation level repeatable read read only");
}

/** For a migration that has not begun. */
export function scopeOf(plan: Plan, sourceDatabase: string): Scope {
  const {
    tenant,
    schema = tenant ? "existing" : "clone",
    tables = { include: [], exclude: [] },
    plugin = "pgoutput",
    rollback,
    transforms,
    extract,
    schemas,
    extensions,
    owners,
    grants,
    unlogged,
    ddl,
  } = plan;
  return {
    name: migrationName(plan, sourceDatabase),
    selection: {
      schema,
      tables,
      plugin,
      rollback,
      transforms,
      extract,
      schemas,
      extensions,
      owners,
      grants,
      unlogged,
      ddl,
      tenant,
      timezone: plan.timezone ?? null,
      ...waiversOf(plan),
    },
  };
}

/** The keys that may change while a migration is under way, since they are the way past what turns up. */
export function waiversOf({ definitions, tablespaces, accept }: Plan): Partial<Selection> {
  return { ...(definitions && { definitions }), ...(tablespaces && { tablespaces }), ...(accept && { accept }) };
}

/** pg_cron can be in only one database of a server, so a rehearsal's cannot have it. */
export function leftOutBy({ schemas, extensions }: Selection, { rehearsing = false } = {}): LeftOut {
  return {
    schemas: schemas?.exclude ?? [],
    extensions: [...(extensions?.exclude ?? []), ...(rehearsing ? ["pg_cron"] : [])],
  };
}
