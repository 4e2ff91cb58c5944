import { Sql } from "../../../postgres/sql/syntax.js";
import type { Patch } from "./patch.js";

function readServerText(sql: string): Record<"name" | "frame" | "version", string> & { options: Map<string, string> } {
  const create = Sql.of(sql).before(";").after("CREATE SERVER");
  const [head, version, wrapper, list] = create.clauses("VERSION", "FOREIGN DATA WRAPPER", "OPTIONS");
  const options = new Map(list.items.map((option) => [option.name, option.slice(1).text]));
  return { name: head.name, version: version.slice(1).text, frame: `${head.text} ${wrapper.text}`, options };
}

/** A foreign server stays, since its user mappings may hold passwords that we cannot read. Undefined if it has to be made anew. */
export function patchServer(oldSql: string, newSql: string): Patch | undefined {
  const [before, now] = [readServerText(oldSql), readServerText(newSql)];
  if (before.frame !== now.frame) return undefined;
  // A dump sorts them, so their order on the target does not show.
  const options = [
    ...[...before.options.keys()].filter((name) => !now.options.has(name)).map((name) => `drop ${name}`),
    ...[...now.options]
      .filter(([name, value]) => before.options.get(name) !== value)
      .map(([name, value]) => `${before.options.has(name) ? "set" : "add"} ${name} ${value}`),
  ];
  const clauses = [
    ...(before.version === now.version ? [] : [`version ${now.version || "null"}`]),
    ...(options.length > 0 ? [`options (${options.join(", ")})`] : []),
  ];
  const structure = clauses.map((clause) => `alter server ${now.name} ${clause}`);
  return { early: [], structure, late: [], tightens: false };
}
