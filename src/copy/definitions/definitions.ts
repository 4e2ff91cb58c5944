import type { Pin } from "../../apply/pins.js";
import { identifier, literal, OUR_TRIGGERS } from "../../postgres/sql/identifiers.js";
import { type Edit, Sql } from "../../postgres/sql/syntax.js";
import { type Definition, type NewTask, type Stage, STAGE } from "../../state/tasks.js";
import type { Entry } from "./archive.js";
import { leavesFirst } from "./partition-order.js";

export type DefinitionTask = NewTask & { work: { type: "definition" } & Definition };

const NOT_DEFINITIONS = new Set(["ENCODING", "STDSTRINGS", "SEARCHPATH", "DATABASE", "DATABASE PROPERTIES"]);
const OWNED = new Set(
  `AGGREGATE,COLLATION,CONVERSION,DOMAIN,EVENT TRIGGER,FOREIGN DATA WRAPPER,FOREIGN TABLE,FUNCTION,MATERIALIZED VIEW,OPERATOR,
   OPERATOR CLASS,OPERATOR FAMILY,PROCEDURAL LANGUAGE,PROCEDURE,SCHEMA,SEQUENCE,SERVER,STATISTICS,TABLE,
   TEXT SEARCH CONFIGURATION,TEXT SEARCH DICTIONARY,TYPE,VIEW`.split(/,\s*/),
);
const ANNOTATIONS = new Set(["ACL", "COMMENT", "SECURITY LABEL"]);

/** Making one of these parses or runs the functions that it calls. */
const EVALUATES = /^(TABLE|INDEX|(CHECK )?CONSTRAINT|STATISTICS|DOMAIN)$/;

export interface DefinitionContext {
  /** The size of each table whose rows move. */
  weights: Map<number, number>;
  /** Objects that stay behind. */
  leftOut: { catalog: number; oid: number }[];
  /** A parent that has its indexes would make them on a partition as it is attached, before the partition has its own. */
  attachLast: boolean;
  /** The role that will create the objects, and so need not be given them. */
  self: string | undefined;
  /** The ids of extensions and event triggers that stay behind. What uses them is kept: the target may have its own. */
  unwanted?: number[];
  /** The names of the extensions and schemas that the target has already, and of the roles with default privileges there. */
  present?: { kind: string; name: string }[];
  pins?: Pin[];
  /** A search path with the operators that a dump cannot qualify. */
  operators?: string | null;
}

/** Turns a dump into tasks, in the dump's order. Indexes, and whatever the rows do not need, come after the rows. */
export function definitionTasks(
  dump: Entry[],
  { weights, leftOut, attachLast, self, unwanted = [], present = [], pins = [], operators }: DefinitionContext,
): DefinitionTask[] {
  const entries = withoutUnwanted(withoutForeigners(dump, leftOut), unwanted);
  const byId = new Map(entries.map((entry) => [entry.id, entry]));
  const needsOf = (entry: Entry): Entry[] => entry.needs.flatMap((id) => byId.get(id) ?? []);
  const homes = new Set(entries.filter(({ kind }) => kind === "EXTENSION").flatMap(needsOf));
  const keys = assignKeys(entries);
  const parents = partitionParents(entries, needsOf);
  const servers = entries.filter(({ kind }) => kind === "SERVER");
  const unstatedNeedsOf = (entry: Entry): Entry[] =>
    entry.kind === "USER MAPPING"
      ? servers.filter(({ tag }) => entry.tag.endsWith(` SERVER ${tag}`))
      : (parents.get(entry) ?? []);

  return (attachLast ? leavesFirst(entries, needsOf, parents) : entries).flatMap((entry) => {
    const table = [entry, ...needsOf(entry)].find(({ kind, oid }) => kind === "TABLE" && weights.has(oid));
    const buildsIndex =
      ["INDEX", "CONSTRAINT", "STATISTICS"].includes(entry.kind) &&
      // A partition's index "needs" its parent's, but can be built first and attached later.
      needsOf(entry).every(({ beforeRows, kind }) => beforeRows || kind === "INDEX" || kind === "CONSTRAINT");
    let stage: Stage = table && buildsIndex ? STAGE.index : STAGE.finish;
    if (entry.beforeRows && !(attachLast && entry.kind === "TABLE ATTACH")) stage = STAGE.schema;
    // Only a role that may create in a schema can be given a table in it.
    if (entry.kind === "ACL" && entry.tag.startsWith("SCHEMA ")) stage = STAGE.schema;
    const shared = isShared(entry, needsOf(entry), homes);
    // If the target has no such function, that is better found before the copy than after.
    if (shared && entry.kind === "ACL") stage = STAGE.schema;
    // Attaching compares indexes as this session has simplified them, and a pinned function is not inlined.
    // Checking a foreign key plans a query, which parses the expressions of both tables' indexes.
    const joined =
      (attachLast && entry.kind.endsWith(" ATTACH")) || entry.kind === "FK CONSTRAINT"
        ? needsOf(entry).flatMap((need) => [need, ...needsOf(need)])
        : [];
    const called = pins.filter(
      ({ call, tables }) =>
        (EVALUATES.test(entry.kind) && entry.sql.includes(call)) || joined.some(({ oid }) => tables.includes(oid)),
    );
    const readsRows = stage === STAGE.index || entry.kind === "FK CONSTRAINT";
    const key = keys.get(entry) as string;
    const definition = {
      type: "definition" as const,
      key,
      address: entry.catalog > 0 ? `${entry.catalog}/${entry.oid}` : undefined,
      kind: entry.kind,
      sql: statementOf(entry),
      undo: present.some(({ kind, name }) => kind === entry.kind && name === entry.tag) ? "" : undoOf(entry),
      needs: [...needsOf(entry), ...unstatedNeedsOf(entry)].map((need) => keys.get(need) as string),
      optional: shared,
      ...(entry.kind === "DEFAULT ACL"
        ? { ours: !present.some(({ kind, name }) => kind === entry.kind && name === entry.owner) }
        : {}),
      ...(called.length > 0 ? { pins: called.map(({ off, on }) => ({ off, on, loadOnly: false })) } : {}),
      ...(operators && !/^(FUNCTION|PROCEDURE|COMMENT|EXTENSION)$/.test(entry.kind) && comparesUnqualified(entry.sql)
        ? { searchPath: operators }
        : {}),
    };
    const task = {
      stage,
      tableOid: table && (table === entry || stage === STAGE.index) ? table.oid : null,
      label: `${entry.kind.toLowerCase()} ${entry.schema && !ANNOTATIONS.has(entry.kind) ? `${entry.schema}.` : ""}${entry.tag}`,
      weight: readsRows ? (weights.get(table?.oid ?? 0) ?? 0) : 0,
      work: definition,
    };
    const owning = ownerStatement(entry);
    if (!owning) return [task];
    const work = {
      ...definition,
      key: `OWNER ${key}`,
      address: undefined,
      kind: "OWNER",
      sql: owning,
      undo: "",
      needs: [key],
      optional: shared || (entry.kind === "SCHEMA" && homes.has(entry)),
    };
    return [
      task,
      {
        stage: stage === STAGE.schema ? stage : STAGE.finish,
        tableOid: null,
        label: `the owner of ${task.label}`,
        weight: 0,
        work,
        done: entry.owner === self && entry.kind !== "SCHEMA",
      },
    ];
  });
}

/** Whether it uses `=` in a form that has no way to name the operator's schema. */
function comparesUnqualified(text: string): boolean {
  const sql = Sql.of(text).flat;
  const cases = sql.split("CASE").slice(1);
  return (
    sql.has("IS DISTINCT FROM") ||
    sql.has("NULLIF (") ||
    cases.some((rest) => !rest.startsWith("WHEN")) ||
    sql.after("JOIN").has("USING (")
  );
}

/** Drops what is ours, what belongs to the database as a whole, and what stays behind, with all that needs any of those. */
function withoutForeigners(entries: Entry[], leftOut: DefinitionContext["leftOut"]): Entry[] {
  const behind = new Set(leftOut.map(({ catalog, oid }) => `${catalog}/${oid}`));
  const dropped = new Set<number>();
  return entries.filter((entry) => {
    const ours = entry.kind === "TRIGGER" && new RegExp(` ${OUR_TRIGGERS}$`).test(entry.tag);
    const drop =
      ours ||
      NOT_DEFINITIONS.has(entry.kind) ||
      behind.has(`${entry.catalog}/${entry.oid}`) ||
      entry.needs.some((id) => dropped.has(id));
    if (drop) dropped.add(entry.id);
    return !drop;
  });
}

function assignKeys(entries: Entry[]): Map<Entry, string> {
  const seen = new Map<string, number>();
  return new Map(
    entries.map((entry) => {
      const name = JSON.stringify([entry.kind, entry.schema, entry.tag, entry.drop]);
      seen.set(name, (seen.get(name) ?? 0) + 1);
      return [entry, `${name} ${seen.get(name)}`];
    }),
  );
}

/** The object's names, as the dump's table of contents has them. */
export function namesOf({ key }: Definition): { schema: string; tag: string } {
  const [, schema = "", tag = ""] = JSON.parse(key.replace(/^OWNER | \d+$/g, "")) as string[];
  return { schema, tag };
}

/** The same, with a routine's arguments left out. */
export function shortNamesOf(definition: Definition): { schema: string; tag: string } {
  const { schema, tag } = namesOf(definition);
  return { schema, tag: /^(FUNCTION|PROCEDURE|AGGREGATE)$/.test(definition.kind) ? tag.replace(/\(.*/s, "") : tag };
}

/** Dropping a partitioned table or index drops its partitions, which the dump does not say. */
function partitionParents(entries: Entry[], needsOf: (entry: Entry) => Entry[]): Map<Entry, Entry[]> {
  const parents = new Map<Entry, Entry[]>();
  for (const attach of entries.filter(({ kind }) => kind.endsWith(" ATTACH"))) {
    const both = needsOf(attach).filter(({ kind }) => kind.endsWith("TABLE") === (attach.kind === "TABLE ATTACH"));
    const child = both.find(
      ({ kind, schema, tag }) =>
        schema === attach.schema && (kind === "CONSTRAINT" ? tag.endsWith(` ${attach.tag}`) : tag === attach.tag),
    );
    if (child)
      parents.set(
        child,
        both.filter((entry) => entry !== child),
      );
  }
  return parents;
}

function statementOf({ kind, sql, tablespace, accessMethod }: Entry): string {
  // It is made apart, by `copyUserMappings`.
  if (kind === "USER MAPPING") return "";
  return [
    tablespace === null ? "" : `set local default_tablespace = ${literal(tablespace)};`,
    accessMethod ? `set local default_table_access_method = ${literal(accessMethod)};` : "",
    kind === "SCHEMA"
      ? Sql.of(sql).replaced("CREATE SCHEMA", "CREATE SCHEMA IF NOT EXISTS")
      : withoutColumnVersions(withoutNullDefaults(kind, sql)),
  ].join("");
}

/** The dump gives `DEFAULT NULL` to a column that lacks its parent's default. For some types, that would be kept as a default. */
function withoutNullDefaults(kind: string, text: string): string {
  if (!text.includes("DEFAULT NULL")) return text;
  const sql = Sql.of(text);
  if (kind === "DEFAULT" && sql.endsWith("SET DEFAULT NULL ;")) return `${sql.slice(0, -4).text} DROP DEFAULT;`;
  if (kind !== "TABLE" || sql.has("INHERITS (")) return text;
  return sql.edited(
    sql.items.flatMap((column): Edit[] => {
      const [head, fallback] = column.clauses("DEFAULT", "CONSTRAINT", "NOT NULL", "COLLATE");
      return fallback.text === "DEFAULT NULL" ? [[{ start: head.end, end: fallback.end }, ""]] : [];
    }),
  );
}

/** Recent minor releases keep a column's version among its options. An older pg_dump passes it on; an older server rejects it. */
function withoutColumnVersions(text: string): string {
  if (!text.includes("pg_attver")) return text;
  const sql = Sql.of(text);
  return sql.edited(
    sql.split(";").flatMap((statement): Edit[] => {
      const list = statement.after("ALTER COLUMN ? SET");
      const options = list.items.filter((option) => !option.startsWith("PG_ATTVER =")).map((option) => option.text);
      if (options.length === list.items.length) return [];
      const withSemicolon = { start: statement.start, end: statement.end + 1 };
      return [options.length > 0 ? [list, `(${options.join(", ")})`] : [withSemicolon, ""]];
    }),
  );
}

function ownerStatement({ kind, drop, owner, tag }: Entry): string | undefined {
  if (!OWNED.has(kind) || !owner) return undefined;
  const dropped = Sql.of(drop).before(";").before("CASCADE");
  const object = kind === "SCHEMA" ? `SCHEMA ${identifier(tag)}` : dropped.startsWith("DROP") && dropped.slice(1).text;
  return object ? `ALTER ${object} OWNER TO ${identifier(owner)};` : undefined;
}

/** The target may have had these before we came, from a role that we are not, or in another version. `homes` are the schemas of extensions. */
function isShared({ kind, tag, schema }: Entry, needs: Entry[], homes: Set<Entry>): boolean {
  if (kind === "SCHEMA") return tag === "public";
  if (kind === "DEFAULT ACL") return true;
  const ofMember = tag.startsWith("SCHEMA ")
    ? needs.every((need) => need.kind !== "SCHEMA" || homes.has(need))
    : kind === "ACL" && needs.every((need) => /^(EXTENSION|SCHEMA|ACL)$/.test(need.kind));
  return ANNOTATIONS.has(kind) && (ofMember || schema === "pg_catalog" || /^(SCHEMA "public"$|EXTENSION )/.test(tag));
}

function withoutUnwanted(entries: Entry[], unwanted: number[]): Entry[] {
  const gone = new Set(
    entries
      .filter(({ kind, oid }) => /^(EXTENSION|EVENT TRIGGER)$/.test(kind) && unwanted.includes(oid))
      .map(({ id }) => id),
  );
  return entries.filter(
    ({ id, kind, needs }) => !gone.has(id) && !(ANNOTATIONS.has(kind) && needs.some((need) => gone.has(need))),
  );
}

function undoOf({ kind, sql, drop }: Entry): string {
  if (kind === "COMMENT") return `${Sql.of(sql).before("IS").text} IS NULL;`;
  if (kind === "ROW SECURITY") return Sql.of(sql).replaced("ENABLE", "DISABLE");
  if (kind !== "ACL" && kind !== "DEFAULT ACL") return drop.startsWith("--") ? "" : drop;
  return Sql.of(sql).split(";").reverse().flatMap(oppositeOf).join("\n");
}

/** Of a GRANT or a REVOKE. A dump's other statements among them need none. */
function oppositeOf(statement: Sql): string[] {
  const sql = statement.before("WITH GRANT OPTION");
  const [grant, to, revoke, from] = ["GRANT", "TO", "REVOKE", "FROM"].map((word) => sql.find(word));
  if (grant && to)
    return [
      `${sql.edited([
        [grant, "REVOKE"],
        [to, "FROM"],
      ])} CASCADE;`,
    ];
  return revoke && from
    ? [
        `${sql.edited([
          [revoke, "GRANT"],
          [from, "TO"],
        ])};`,
      ]
    : [];
}
