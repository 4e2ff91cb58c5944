import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import { Sql } from "../../postgres/sql/syntax.js";
import { type DefinitionTask, namesOf } from "./definitions.js";

/** The kinds of definition that the value of an expression can rest on. */
const COMPUTING = /^(FUNCTION|PROCEDURE|AGGREGATE|CAST|VIEW|OPERATOR.*|TEXT SEARCH .*)$/;
/** And those that keep such values. */
const KEEPING = /^(INDEX|CONSTRAINT|STATISTICS)$/;
const WORDS = /[\p{L}\p{N}_]+/gu;

/**
 * The indexes and statistics among `tasks` whose entries were computed by one of `changed`, at whatever remove. PostgreSQL records
 * nothing of what a body in a string calls, so such a body is taken to call everything whose name it holds.
 */
export function outdatedIndexes(tasks: DefinitionTask[], changed: DefinitionTask[]): DefinitionTask[] {
  const computes = ({ work }: DefinitionTask): boolean => COMPUTING.test(work.kind);
  const reached = new Set(changed.filter(computes));
  if (reached.size === 0) return [];
  const callers = tasks.filter(computes).map((task) => {
    const body = /^(FUNCTION|PROCEDURE)$/.test(task.work.kind) ? task.work.sql.toLowerCase() : "";
    return { task, body, words: new Set(body.match(WORDS)) };
  });
  for (const callee of reached) {
    const name = nameOf(callee).name.toLowerCase();
    const isWord = name.match(WORDS)?.[0] === name;
    for (const { task, body, words } of callers) {
      const isNamed = isWord ? words.has(name) : body.includes(name.replaceAll('"', '""'));
      if (isNamed || task.work.needs.includes(callee.work.key)) reached.add(task);
    }
  }

  const keys = new Set([...reached].map(({ work }) => work.key));
  // A dump does not say what an exclusion constraint needs.
  const spellings = [...reached].map(spellingOf);
  return tasks.filter(
    ({ work: { kind, needs, sql } }) =>
      KEEPING.test(kind) &&
      (needs.some((key) => keys.has(key)) ||
        (spellings.some((each) => sql.includes(each)) && Sql.of(sql).has("EXCLUDE"))),
  );
}

/** Without a routine's arguments. */
function nameOf({ work }: DefinitionTask): { schema: string; name: string } {
  const { schema, tag } = namesOf(work);
  return { schema, name: tag.replace(/\(.*/s, "") };
}

function spellingOf(task: DefinitionTask): string {
  const { schema, name } = nameOf(task);
  return task.work.kind === "OPERATOR" ? `${identifier(schema)}.${name}` : qualified({ schema, name });
}
