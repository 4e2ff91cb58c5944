import { isDeepStrictEqual } from "node:util";
import { type DefinitionTask, namesOf } from "../../../copy/definitions/definitions.js";
import { statementOf } from "../../../copy/queue/worker.js";
import { identifier, unquoted } from "../../../postgres/sql/identifiers.js";
import { Dump, isCostly, isIndex, isKind, isRoutine, nameOf, oidOf, plainName, splitMarks } from "./dump.js";
import type { Surroundings } from "./patch.js";
import { renamed, skeleton } from "./sql-text.js";

/** Each definition that the target has and may keep, with the one that it has become in the new dump. */
export type Matches = Map<DefinitionTask, DefinitionTask>;

export interface Matching {
  matches: Matches;
  /** An old schema's name, as it is now. */
  schema: (name: string) => string;
  object: Surroundings["object"];
}

/** These hold rows, or what holds rows depends on them. They are known by their ids, and are altered where they stand. */
export const isSteady = isKind("TABLE", "TYPE", "DOMAIN", "COLLATION", "SCHEMA");

/** A routine that stays, with another body or other options, or with the same words for other things. */
export function isReplaced(old: DefinitionTask, fresh: DefinitionTask, { object }: Pick<Matching, "object">): boolean {
  return isRoutine(old) && (old.work.sql !== fresh.work.sql || renamed(old.work.sql, { object }) !== fresh.work.sql);
}

/** Any other definition is cheap to make again, so it is kept only if neither its text nor its id has changed. */
export function matchDefinitions(before: Dump, now: Dump): Matching {
  const schemas = new Map(
    Object.entries(before.landmarks.schemas).map(([oid, name]) => [name, now.landmarks.schemas[oid]]),
  );
  const schema = (name: string): string => schemas.get(name) ?? name;
  const matches: Matches = new Map();
  const claimed = new Set<DefinitionTask>();
  const pair = (find: (old: DefinitionTask) => DefinitionTask | undefined | false): void => {
    for (const old of before.tasks) {
      const fresh = !matches.has(old) && find(old);
      if (!fresh || claimed.has(fresh)) continue;
      matches.set(old, fresh);
      claimed.add(fresh);
    }
  };

  const addressOf = ({ work }: DefinitionTask): string => `${work.kind} ${work.address}`;
  const byAddress = new Map(now.tasks.filter(({ work }) => work.address).map((task) => [addressOf(task), task]));
  pair((old) => {
    const fresh = byAddress.get(addressOf(old));
    if (!fresh || isSteady(old)) return fresh;
    if (isCostly(old)) return skeleton(splitMarks(old).index) === skeleton(splitMarks(fresh).index) && fresh;
    const stays =
      plainName(old) === plainName(fresh) && schema(namesOf(old.work).schema) === namesOf(fresh.work).schema;
    return isRoutine(old) && stays && fresh;
  });

  const moved = new Map(
    [...matches].filter(([old]) => isSteady(old) || isIndex(old)).map(([old, fresh]) => [nameOf(old), nameOf(fresh)]),
  );
  const object = (first: string, second: string): string =>
    moved.get(`${first}.${second}`) ?? `${identifier(schema(unquoted(first)))}.${second}`;

  const isAttachment = isKind("TABLE ATTACH", "INDEX ATTACH");
  const attachments = new Map(now.tasks.filter(isAttachment).map((task) => [task.work.sql, task]));
  pair((old) => {
    if (isAttachment(old)) return attachments.get(renamed(old.work.sql, { object }));
    const fresh = now.task(old.work.key);
    if (!fresh || isKind("SCHEMA", "EXTENSION")(old)) return fresh;
    // Where tables have traded names, the same text means other tables.
    if (renamed(old.work.sql, { object }) !== old.work.sql) return undefined;
    if (isKind("SERVER")(old)) return old.work.address === fresh.work.address && fresh;
    // REINDEX CONCURRENTLY and a wider column give an index another id.
    if (isCostly(old)) return splitMarks(old).index === splitMarks(fresh).index && fresh;
    return (
      !isSteady(old) &&
      old.work.address === fresh.work.address &&
      statementOf(old).sql === statementOf(fresh).sql &&
      fresh
    );
  });

  for (const [old, fresh] of matches) {
    const [labels, present] = [before.landmarks.labels[oidOf(old)], now.landmarks.labels[oidOf(old)]];
    const grown = labels?.every((label) => present?.some((each) => isDeepStrictEqual(each, label)));
    const same = (): boolean => renamed(old.work.sql, { object }) === fresh.work.sql;
    if (isKind("TYPE", "COLLATION")(old) && !(grown ?? same())) matches.delete(old);
  }
  return { matches, schema, object };
}
