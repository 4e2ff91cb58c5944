import { namesOf } from "../../../copy/definitions/definitions.js";
import { identifier, unquoted } from "../../../postgres/sql/identifiers.js";
import { Sql } from "../../../postgres/sql/syntax.js";
import { asConstraint, Dump, isCostly, isKind, nameOf, oidOf, plainName } from "./dump.js";
import { isSteady, type Matches, type Matching } from "./matching.js";

/** The statements that give what stays its new name and schema. Each passes through a name of ours, so that two can trade theirs. */
export interface Moves {
  /** Before the new schemas are made, and after. */
  aside: string[];
  home: string[];
  /** In the operator's words. */
  renames: string[];
}

export function planMoves(
  before: Dump,
  now: Dump,
  { matches, schema }: Matching,
  { sharesExtensions = false } = {},
): Moves {
  const constraints: [string[], string[]] = [[], []];
  const objects: [string[], string[], string[]] = [[], [], []];
  const extensions: string[] = [];
  const renames: string[] = [];
  for (const [at, [old, fresh]] of [...matches].entries()) {
    const passing = `rcdml_object_${at}`;
    if (isKind("EXTENSION")(old) && !sharesExtensions) {
      const [from, to] = [old, fresh].map(({ work }) => unquoted(Sql.of(work.sql).after("WITH SCHEMA").name));
      if (to && schema(from ?? "") !== to)
        extensions.push(`alter extension ${identifier(plainName(old))} set schema ${identifier(to)}`);
    }
    if (!(isSteady(old) || isCostly(old)) || isKind("SCHEMA")(old)) continue;
    const [from, to] = [schema(namesOf(old.work).schema), namesOf(fresh.work).schema].map(identifier);
    const changesSchema = isSteady(old) && from !== to;
    if (plainName(old) === plainName(fresh) && !changesSchema) continue;

    renames.push(`${old.label} to ${namesOf(fresh.work).schema}.${plainName(fresh)}`);
    const [oldName, name] = [old, fresh].map((task) => identifier(plainName(task)));
    const [oldOwner, owner] = [old, fresh].map((task) => asConstraint(task)?.alter);
    if (oldOwner && owner) {
      constraints[0].push(`${oldOwner} rename constraint ${oldName} to ${passing}`);
      constraints[1].push(`${owner} rename constraint ${passing} to ${name}`);
      continue;
    }
    const alter = `alter ${old.work.kind}`;
    objects[0].push(`${alter} ${nameOf(old)} rename to ${passing}`);
    if (changesSchema) objects[1].push(`${alter} ${from}.${passing} set schema ${to}`);
    objects[2].push(`${alter} ${to}.${passing} rename to ${name}`);
  }
  const schemas = moveSchemas(before, now, matches);
  return {
    aside: [...constraints[0], ...objects[0], ...schemas.aside],
    home: [...objects[1], ...objects[2], ...constraints[1], ...extensions, ...schemas.home],
    renames: [...schemas.renames, ...renames],
  };
}

/** One that is dropped goes last, since something may have been moved out of it. */
function moveSchemas(before: Dump, now: Dump, matches: Matches): Moves {
  const [old, fresh] = [before.landmarks.schemas, now.landmarks.schemas];
  const moved = Object.entries(old).flatMap(([oid, from]) => {
    const to = fresh[oid];
    return to === undefined || to === from ? [] : [{ from, to, passing: `rcdml_schema_${oid}` }];
  });
  const dropped = before.tasks
    .filter((task) => isKind("SCHEMA")(task) && task.work.undo && !matches.has(task) && !(oidOf(task) in fresh))
    .map((task, at) => ({ name: identifier(plainName(task)), passing: `rcdml_dropped_${at}` }));
  const inTheWay = dropped.filter(({ name }) => moved.some(({ to }) => identifier(to) === name));
  // A dump takes the schema public for granted.
  const hasNewPublic = Object.entries(fresh).some(([oid, name]) => name === "public" && !(oid in old));
  return {
    aside: [
      ...inTheWay.map(({ name, passing }) => `alter schema ${name} rename to ${passing}`),
      ...moved.map(({ from, passing }) => `alter schema ${identifier(from)} rename to ${passing}`),
      ...moved.map(({ passing, to }) => `alter schema ${passing} rename to ${identifier(to)}`),
      ...(hasNewPublic ? ["create schema if not exists public"] : []),
    ],
    home: dropped.map((schema) => `drop schema if exists ${inTheWay.includes(schema) ? schema.passing : schema.name}`),
    renames: moved.map(({ from, to }) => `schema ${from} to ${to}`),
  };
}
