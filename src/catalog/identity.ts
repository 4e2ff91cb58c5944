import { createHash } from "node:crypto";
import { identifier } from "../postgres/sql/identifiers.js";
import type { ReplicaIdentity } from "../state/source-notes.js";
import type { Table } from "../state/tables.js";
import type { CatalogTable, Index } from "./relations.js";

/** The log leaves generated columns out, even of a DELETE, and a deferrable index admits duplicates for a while. */
function isKey(table: CatalogTable, index: Index): boolean {
  const generated = table.columns.some(({ name, generated }) => generated && index.columns.includes(name));
  return index.unique && index.notNull && !index.deferrable && !generated;
}

function identityIndex(table: CatalogTable): Index | undefined {
  const { kind } = table.identity;
  return table.indexes.find(
    (index) => (kind === "d" ? index.primary : kind === "i" && index.isIdentity) && isKey(table, index),
  );
}

/**
 * What a table's replica identity must become before it is published, or the application's updates would fail. FULL
 * cannot be dropped from under it, as an index can. Only a virtual column, which cannot be published, rules FULL out.
 */
export function neededIdentity(table: CatalogTable): ReplicaIdentity | undefined {
  if (!table.logged || table.identity.kind === "f" || identityIndex(table)) return undefined;
  const key = table.indexes.find((index) => isKey(table, index));
  return key && table.columns.some(({ virtual }) => virtual)
    ? { kind: "i", index: key.name }
    : { kind: "f", index: null };
}

export function identityClause({ kind, index }: ReplicaIdentity): string {
  const names = {
    d: "default",
    n: "nothing",
    f: "full",
    i: index === null ? "nothing" : `using index ${identifier(index)}`,
  };
  return `replica identity ${names[kind]}`;
}

/** Only a primary key keeps its columns from being made nullable for a while. */
function keyVersion({ columns, storage }: CatalogTable, index: Index): string {
  const writers = storage.columns.filter((_, at) => !index.primary && index.columns.includes(columns[at]?.name ?? ""));
  return [index.oid, ...writers.map(({ xmin }) => xmin)].join("/");
}

/** The table as a migration sees it. From version 18 on, our publication carries stored generated columns. */
export function toTable(found: CatalogTable, serverVersion: number): Table {
  const { oid, schema, name, label, logged } = found;
  const full = found.identity.kind === "f";
  const keyIndex = full || !logged ? found.indexes.find((index) => isKey(found, index)) : identityIndex(found);
  const key = keyIndex?.columns ?? [];
  const storage = { ...found.storage, key: keyIndex && logged ? keyVersion(found, keyIndex) : "" };
  const ordinary = (index: Index): boolean =>
    found.columns.every(({ name, generated }) => !generated || !index.columns.includes(name));
  const lookup =
    key.length > 0
      ? []
      : (found.indexes.find((index) => index.unique && index.notNull && ordinary(index))?.columns ?? []);
  const facts: unknown[] = [label, logged, found.parents, found.placement, found.membership, full, key];
  const columns = found.columns.map(({ number, virtual, spelling, ...column }) => {
    // The number tells a column from one of the same name that was dropped before it.
    facts.push([number, column.name, column.typeOid, column.type, column.generated, spelling]);
    const published = !column.generated || (serverVersion >= 18_00_00 && !virtual);
    return { ...column, published, identifies: full || key.includes(column.name) };
  });
  const stamp = createHash("sha256").update(JSON.stringify(facts)).digest("base64").slice(0, 16);
  return { oid, schema, name, label, logged, columns, key, lookup, stamp, storage };
}
