import { createHash } from "node:crypto";
import type { Names } from "../copy/queue/revision.js";
import type { Connection } from "../postgres/connect/connection.js";
import { NOT_USERS } from "../postgres/sql/home.js";
import type { ObjectSums } from "../state/record.js";
import { FIRST_USER_OID } from "./catalogs.js";
import { type ObjectRow, readObjectRows } from "./object-rows.js";

/** What the operator calls the objects of a catalog, where that is not its name. */
const KINDS: Record<string, string> = {
  pg_am: "access method",
  pg_attrdef: "default of",
  pg_class: "",
  pg_default_acl: "default privilege",
  pg_enum: "label",
  pg_namespace: "schema",
  pg_opclass: "operator class",
  pg_opfamily: "operator family",
  pg_proc: "function",
  pg_rewrite: "rule",
  pg_statistic_ext: "statistics",
  pg_ts_config: "text search configuration",
  pg_ts_dict: "text search dictionary",
  pg_ts_parser: "text search parser",
  pg_ts_template: "text search template",
};

/** An object that stands alone, or a part of one such as a constraint. Functions of one name count as one object. */
export interface CatalogDefinition {
  /** Such as `public.orders` or `function public.total`. */
  object: string;
  /** Such as `constraint orders_pkey`. Empty for the object itself, with its columns. */
  part: string;
  /** The object's name and the part's, unquoted. */
  names: Names;
  /** A checksum of what it admits or computes. Empty for what PostgreSQL or an extension has made. */
  core: string;
  /** A checksum of its owner, grants, comment and options. */
  trim: string;
  /** A checksum of those plain facts that its copy on another server must share. */
  portable: string;
  /** A copy of the object need not have it under this name. */
  implied: boolean;
}

function kindOf({ catalog }: ObjectRow): string {
  return KINDS[catalog] ?? catalog.slice("pg_".length).replaceAll("_", " ");
}

function isUsers({ schema, name, catalog }: ObjectRow): boolean {
  return !NOT_USERS.test((catalog === "pg_namespace" ? name : schema) ?? "");
}

/** Every definition of the user's, but for those that are left out, and their parts. */
export async function readDefinitions(
  connection: Connection,
  { leftOut = [], ignored = [] }: { leftOut?: { catalog: number; oid: number }[]; ignored?: string[] },
): Promise<CatalogDefinition[]> {
  const rows = new Map((await readObjectRows(connection, ignored)).map((row) => [row.address, row]));
  const behind = new Set(leftOut.map(({ catalog, oid }) => `${catalog}/${oid}`));

  return [...rows.values()].flatMap((row): CatalogDefinition[] => {
    const chain = [row];
    for (let above; (above = rows.get(chain.at(-1)?.partOf ?? "")) && !chain.includes(above);) chain.push(above);
    const top = chain.at(-1) as ObjectRow;
    // A part whose whole is missing belongs to something that does not count, such as a table's TOAST table.
    if (top.partOf !== null || top.leftOut || chain.some(({ address }) => behind.has(address))) return [];

    const builtIn = top.oid < FIRST_USER_OID;
    if (!isUsers(top) && !(builtIn && top.schema === "pg_catalog")) return [];
    const provided = chain.some(({ member }) => member) || (builtIn && top.catalog !== "pg_namespace");
    // A table that joins an extension must not drop out of sight.
    if (provided && row.grants === null && !(row.member && row.catalog === "pg_class")) return [];

    const kind = kindOf(top);
    const partKind = row.catalog === "pg_class" ? (row.implied ? "relation" : "index") : kindOf(row);
    return [
      {
        object: top.label ? `${kind} ${top.label}`.trim() : `a ${kind}`,
        part: row === top ? "" : `${partKind} ${row.name ?? ""}`.trim(),
        names: {
          schema: top.schema ?? "",
          object: top.name ?? "",
          part: row === top || partKind === "label" ? "" : (row.name ?? ""),
        },
        core: provided || (builtIn && row === top) ? "" : (row.core ?? ""),
        trim: (provided ? row.grants : row.trim) ?? "",
        portable: row.portable ?? "",
        implied: provided || chain.some(({ implied }) => implied),
      },
    ];
  });
}

export function checksum(texts: string[]): string {
  return createHash("sha256").update(JSON.stringify(texts.toSorted())).digest("base64").slice(0, 16);
}

/** One checksum for them all. */
export function digestOf(definitions: CatalogDefinition[]): string {
  return checksum(definitions.map(({ object, part, core, trim }) => `${object} ${part} ${core} ${trim}`));
}

export function groupedBy<Item>(items: Item[], keyOf: (item: Item) => string): Map<string, Item[]> {
  const groups = new Map<string, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** One checksum for each object. */
export function sumObjects(definitions: CatalogDefinition[]): ObjectSums {
  return Object.fromEntries(
    [...groupedBy(definitions, ({ object }) => object)].map(([object, parts]) => [
      object,
      checksum(parts.map(({ part, core, trim }) => `${part} ${core} ${trim}`)),
    ]),
  );
}
