import { dissect, split } from "./sql-text.js";

/** Each part is as the dump has it, with its keyword, or else empty. */
export interface ColumnText {
  /** With its collation. */
  type: string;
  default: string;
  generated: string;
  notNull: string;
}

/** A dump's `CREATE TABLE`, in the parts that can be altered one by one. All names are quoted. */
export interface TableText {
  /** All that cannot. */
  frame: string;
  columns: Map<string, ColumnText>;
  checks: Map<string, string>;
  options: string[];
  /** The clauses of the `ALTER TABLE ONLY` statements that follow it. */
  extras: string[];
  partitioned: boolean;
  /** Of plain inheritance. A partition's attachment is a definition of its own. */
  parents: string[];
}

const CREATE = /^(CREATE (?:UNLOGGED )?TABLE) "_*"\."_*" \((_*)\)(.*?)(?:\sWITH \((_*)\))?$/;
const COLUMN =
  /^("_*") (.*?)( DEFAULT .*?)?( GENERATED ALWAYS AS .*?)?( (?:CONSTRAINT "_*" )?NOT NULL(?: NO INHERIT)?)?( COLLATE \S+)?$/;
export const CHECK = /^CONSTRAINT ("_*") (CHECK .*)$/;

/** Undefined for a form that is not altered in place, such as a typed table. */
export function readTableText(sql: string): TableText | undefined {
  const statements = split(sql, ";");
  const at = statements.findIndex((statement) => statement.startsWith("CREATE "));
  const [verb, list, rest = "", options = ""] = dissect(statements[at] ?? "", CREATE) ?? [];
  if (list === undefined) return undefined;
  const frame = [...statements.slice(0, at), verb, rest];
  const text: TableText = {
    frame: "",
    columns: new Map(),
    checks: new Map(),
    options: split(options, ","),
    extras: [],
    partitioned: dissect(rest, /\bPARTITION BY /) !== undefined,
    parents: split(dissect(rest, /\bINHERITS \((_*)\)/)?.[0] ?? "", ","),
  };
  for (const item of split(list, ",")) {
    const [name, type, fallback = "", generated = "", notNull = "", collation] = dissect(item, COLUMN) ?? [];
    const [check, definition = ""] = dissect(item, CHECK) ?? [];
    if (name) text.columns.set(name, { type: `${type}${collation}`, default: fallback, generated, notNull });
    else if (check) text.checks.set(check, definition);
    else frame.push(item);
  }
  for (const statement of statements.slice(at + 1)) {
    const [clause] = dissect(statement, /^ALTER TABLE ONLY "_*"\."_*" (.*)$/) ?? [];
    (clause ? text.extras : frame).push(clause ?? statement);
  }
  return { ...text, frame: frame.join("\n") };
}
