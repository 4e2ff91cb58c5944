import { identifier, unquoted } from "../../../postgres/sql/identifiers.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import type { Renaming } from "./sql-text.js";

/** The statements that turn a table or a domain, as it is on the target, into what the source has now. */
export interface Patch {
  /** Under the old names: what it loses. */
  early: string[];
  /** Its new, renamed and widened columns. */
  structure: string[];
  /** Once its rows are up to date. */
  late: string[];
  /** It admits fewer rows than it did. */
  tightens: boolean;
}

/** What has become of the things that an old definition names. */
export interface Surroundings {
  object: Renaming["object"];
  /** Those that are dropped, if only to be made again. */
  gone: string[];
  /** On both sides, NOT NULL is a constraint with a name, as it is from version 18 on. */
  namesNotNull: boolean;
}

/** The quoted name of a `NOT NULL`. A dump leaves out the usual one, which is made of its table's and its column's, or its domain's. */
export function nameOfNotNull(clause: string, owner: string, ...column: string[]): string {
  const names = [Sql.of(owner).slice(-1).text, ...column];
  return Sql.of(clause).after("CONSTRAINT").name || identifier([...names.map(unquoted), "not_null"].join("_"));
}

/** Which checks must go, by name, and which must be added, as clauses. */
export function changedChecks(
  before: Map<string, string>,
  now: Map<string, string>,
  stands: (before: string, now: string | undefined) => boolean,
): { dropped: string[]; added: string[] } {
  const dropped = [...before].filter(([name, text]) => !stands(text, now.get(name))).map(([name]) => name);
  return {
    dropped: dropped.map((name) => `drop constraint if exists ${name}`),
    added: [...now]
      .filter(([name]) => !before.has(name) || dropped.includes(name))
      .map(([name, text]) => `add constraint ${name} ${text}`),
  };
}
