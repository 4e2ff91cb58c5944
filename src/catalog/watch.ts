import { createHash } from "node:crypto";
import type { Sides } from "../postgres/connect/workers.js";
import type { Connection } from "../postgres/connect/connection.js";
import { spelledAs } from "../postgres/sql/identifiers.js";
import type { Selection } from "../state/record.js";
import type { Sums, Watch } from "../state/watch.js";
import { type CatalogDefinition, digestOf } from "./objects.js";
import { type Part, readParts } from "./parts.js";
import type { SourceCatalog } from "./source.js";
import { type Renaming, textIn } from "../postgres/sql/renames.js";

/** By name. */
export type Parts = Record<"source" | "target", Map<string, Part>>;

/** A definition that has changed on one side, where the other has not done likewise. */
export interface Disagreement {
  name: string;
  changed: "source" | "target";
  source: Part | undefined;
  target: Part | undefined;
}

/** These decide neither which rows a table admits nor what becomes of them. The operator may change them on the target. */
const TUNING = ["index", "statistics", "grant"];

function labelsOf({ chosen }: SourceCatalog): string[] {
  return [...chosen.tables, ...chosen.ancestors].map(({ label }) => label);
}

export async function readSourceParts(
  { source, target }: Sides,
  catalog: SourceCatalog,
  { grants, owners }: Selection,
): Promise<Parts["source"]> {
  const behind = new Set(catalog.dependents.map(({ catalog, oid }) => `${catalog}/${oid}`));
  const parts = await readParts(source, labelsOf(catalog), catalog.definitions, owners);
  return byName(
    parts
      .filter(({ address, kind }) => !behind.has(address ?? "") && (kind !== "grant" || grants !== "drop"))
      .map((part) => partIn(target, part)),
  );
}

/** With the target's names. */
function partIn(target: Renaming, part: Part): Part {
  if (target.renames.length === 0) return part;
  const named = <Text extends string | null>(text: Text): Text => (text && textIn(target, text)) as Text;
  const md5 = (text: string | null): string =>
    createHash("md5")
      .update(text ?? "")
      .digest("hex");
  const { name, table, sum, create, drop, naming, routine } = part;
  return {
    ...part,
    name: named(name),
    table: named(table),
    sum: sum === md5(create) ? md5(named(create)) : sum,
    create: named(create),
    drop: named(drop),
    naming: naming && { ...naming, rename: named(naming.rename) },
    routine: routine && { ...routine, signature: named(routine.signature) },
  };
}

/** `derived` are the labels of the tables that transforms fill. */
export async function readTargetParts(
  target: Connection,
  catalog: SourceCatalog,
  derived: string[],
  definitions: CatalogDefinition[],
): Promise<Parts["target"]> {
  const labels = labelsOf(catalog).map((label) => textIn(target, label));
  const spell = spelledAs(labels);
  const parts = await readParts(target, [...labels, ...derived], definitions);
  return byName(
    parts.map(({ name, table, ...part }) => ({
      ...part,
      name: table ? name.replace(table, () => spell(table)) : name,
      table: table && spell(table),
    })),
  );
}

function byName(parts: Part[]): Map<string, Part> {
  return new Map(parts.map((part) => [part.name, part]));
}

/** With its kind, which must still be known once the part is gone. */
export function markOf({ kind, sum }: Part): string {
  return `${kind}:${sum}`;
}

/** The watch that takes both sides as they are now, but keeps the old sums of what is still `open`. */
export function agreeing(now: Parts, catalog: SourceCatalog, before?: Watch, open: Disagreement[] = []): Watch {
  const sumsOf = (side: keyof Parts): Sums => {
    const sums = new Map([...now[side]].map(([name, part]) => [name, markOf(part)]));
    for (const { name } of open) {
      const old = before?.[side]?.[name];
      if (old === undefined) sums.delete(name);
      else sums.set(name, old);
    }
    return Object.fromEntries(sums);
  };
  return { source: sumsOf("source"), target: sumsOf("target"), seen: digestOf(catalog.definitions) };
}

/** The two sides need not be alike, since the target is the operator's. But neither may change without the other. */
export function findDisagreements(watch: Watch, now: Parts): Disagreement[] {
  const tables = [...now.target.values()].flatMap(({ kind, table }) => (kind === "columns" ? ` of ${table}` : []));
  const names = new Set([...Object.keys({ ...watch.source, ...watch.target }), ...now.source.keys()]);
  return [...names].flatMap((name): Disagreement[] => {
    const [source, target] = [now.source.get(name), now.target.get(name)];
    const marks = {
      was: watch.source[name],
      had: watch.target?.[name],
      is: source && markOf(source),
      has: target && markOf(target),
    };
    const changed = marks.is === marks.was ? "target" : "source";
    const disagrees =
      changed === "source"
        ? isLost(marks)
        : isSpoiled(marks) && (source !== undefined || tables.some((table) => name.endsWith(table)));
    return disagrees ? [{ name, changed, source, target }] : [];
  });
}

/** What the source's was and is, and what the target had and has. */
type Marks = Record<"was" | "is" | "had" | "has", string | undefined>;

function kindOf({ was, is, had }: Marks): string {
  return (is ?? was ?? had ?? "").split(":")[0] ?? "";
}

/** For a change on the source. What the operator has always done without is as they want it. */
function isLost(marks: Marks): boolean {
  const { was, is, had, has } = marks;
  // A change of columns stops the merge itself: see `findDrift`.
  if (is === has || kindOf(marks) === "columns") return false;
  // Of an object that cannot be printed, only its being there can be told.
  if (was === undefined) return has === undefined || kindOf(marks) !== "object";
  return had !== undefined || has !== undefined;
}

/** For a change on the target alone. What the operator adds there, or makes as the source has it, is meant. */
function isSpoiled(marks: Marks): boolean {
  const { is, had, has } = marks;
  return had !== undefined && has !== had && (has === undefined || has !== is) && !TUNING.includes(kindOf(marks));
}

/** A statement for the target, and the disagreements that it is part of settling. */
export interface Step {
  names: string[];
  sql: string;
}

/** What makes the target do as the source does: the `early` steps before its rows are brought up to date, and the parts to make after. */
export function levelling(disagreements: Disagreement[]): { early: Step[]; late: Part[] } {
  const restOf = ({ kind, table, naming }: Part): string => `${kind} ${table} ${naming?.rest}`;
  const fresh = disagreements.flatMap(({ source, target }) => (source?.naming && !target ? source : []));
  const renamed = new Set<Part>();
  const early = disagreements.flatMap(({ name, source, target }): Step[] => {
    if (!target?.create || !target.drop || (source && (target.routine || !source.create))) return [];
    const successor = source ? undefined : fresh.find((part) => !renamed.has(part) && restOf(part) === restOf(target));
    if (!successor) return [{ names: [name], sql: target.drop }];
    renamed.add(successor);
    return [{ names: [name, successor.name], sql: `${target.naming?.rename}${successor.naming?.name}` }];
  });
  const late = disagreements.flatMap(({ source }) => (source?.create && !renamed.has(source) ? source : []));
  return { early, late: late.toSorted((a, b) => Number(b.kind === "function") - Number(a.kind === "function")) };
}
