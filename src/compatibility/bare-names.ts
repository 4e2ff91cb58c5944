import type { Connection } from "../postgres/connect/connection.js";
import { nameIn, Sql, stringIn } from "../postgres/sql/syntax.js";

/** The names that only a search path finds. */
export type PathNames = Record<"functions" | "relations" | "types" | "operators" | "searches", Set<string>>;

function only(column: string, catalog: string): string {
  return `array(select ${column}::text from ${catalog} where oid >= 16384 except select ${column} from ${catalog} where oid < 16384)`;
}

export async function readPathNames(connection: Connection): Promise<PathNames> {
  const lists = await connection.row<Record<string, string[]>>(`
    select ${only("proname", "pg_proc")} as functions, ${only("relname", "pg_class")} as relations, ${only("typname", "pg_type")} as types,
           ${only("oprname", "pg_operator")} as operators, ${only("cfgname", "pg_ts_config")} || ${only("dictname", "pg_ts_dict")} as searches`);
  return Object.fromEntries(Object.entries(lists).map(([kind, names]) => [kind, new Set(names)])) as PathNames;
}

const CLAUSES = /^(select|from|where|group|order|having|into|returning|set|;)$/i;

function bracketOf({ tokens }: Sql, at: number): number {
  return tokens.findLastIndex(({ depth }, place) => place < at && depth < (tokens[at]?.depth ?? 0));
}

/** The word before the brackets that a token is in. */
function openerOf(body: Sql, at: number): string {
  return body.tokens[bracketOf(body, at) - 1]?.text ?? "";
}

/** Whether a token lies in the FROM list of a query. EXTRACT and IS DISTINCT have that word too. */
function isInFromList(body: Sql, at: number): boolean {
  const { tokens } = body;
  const depth = tokens[at]?.depth ?? 0;
  const level = tokens.slice(bracketOf(body, at) + 1, at).filter((token) => token.depth === depth);
  const clause = level.findLastIndex(({ text }) => CLAUSES.test(text));
  return (
    /^from$/i.test(level[clause]?.text ?? "") &&
    !/^distinct$/i.test(level[clause - 1]?.text ?? "") &&
    !/^(extract|substring|trim|overlay)$/i.test(openerOf(body, at))
  );
}

/** For a body whose statements the server will not look at until they run. */
export function hasBareName(body: Sql, names: PathNames): boolean {
  const { tokens } = body;
  const follows = (at: number, ...words: string[]): boolean => words.some((word) => at > 0 && body.isAt(at - 1, word));
  const own = new Set(
    tokens
      .filter(
        (_, at) =>
          follows(at, "WITH", "RECURSIVE") ||
          body.isAt(at + 1, "AS (") ||
          body.isAt(at + 1, "AS MATERIALIZED") ||
          (follows(at, ",") && body.slice(at).after(")").startsWith("AS (")),
      )
      .map(nameIn),
  );
  return tokens.some((token, at) => {
    if (follows(at, ".")) return false;
    if (token.kind === "symbol") return names.operators.has(token.text);
    if (token.kind === "string") {
      const caller = tokens[at - 2]?.text ?? "";
      if (follows(at, "EXECUTE") || /^format$/i.test(caller)) return hasBareName(Sql.of(stringIn(token)), names);
      return /^(unaccent|ts_\w+|\w*to_ts\w+)$/i.test(caller) && names.searches.has(stringIn(token));
    }
    if ((token.kind !== "word" && token.kind !== "quoted") || body.isAt(at + 1, ".")) return false;
    const name = nameIn(token);
    if (follows(at, "::") || (follows(at, "AS") && /^cast$/i.test(openerOf(body, at)))) return names.types.has(name);
    if (own.has(name)) return false;
    if (body.isAt(at + 1, "(")) return names.functions.has(name);
    return names.relations.has(name) && follows(at, "FROM", "JOIN", "ONLY", ",") && isInFromList(body, at);
  });
}
