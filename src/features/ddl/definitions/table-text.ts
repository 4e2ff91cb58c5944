import { Sql } from "../../../postgres/sql/syntax.js";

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

/** Undefined for a form that is not altered in place, such as a typed table. */
export function readTableText(sql: string): TableText | undefined {
  const statements = Sql.of(sql).split(";");
  const at = statements.findIndex((statement) => statement.startsWith("CREATE"));
  const create = statements[at];
  if (!create?.has("TABLE ? . ? (")) return undefined;
  const [rest, options] = create.after(")").clauses("WITH (");
  const frame = [...statements.slice(0, at), create.before("TABLE"), rest];
  const text: TableText = {
    frame: "",
    columns: new Map(),
    checks: new Map(),
    options: textsOf(options.items),
    extras: [],
    partitioned: rest.has("PARTITION BY"),
    parents: textsOf(rest.after("INHERITS").items),
  };
  for (const item of create.items) {
    if (item.tokens[0]?.kind === "quoted") text.columns.set(item.name, readColumn(item.slice(1)));
    else if (item.startsWith("CONSTRAINT ? CHECK")) text.checks.set(item.slice(1).name, item.slice(2).text);
    else frame.push(item);
  }
  for (const statement of statements.slice(at + 1)) {
    const clause = statement.after("ALTER TABLE ONLY ? . ?").text;
    if (clause) text.extras.push(clause);
    else frame.push(statement);
  }
  return { ...text, frame: textsOf(frame).join("\n") };
}

function readColumn(sql: Sql): ColumnText {
  const [type, fallback, generated, named, notNull, collation] = sql.clauses(
    "DEFAULT",
    "GENERATED ALWAYS AS",
    "CONSTRAINT ? NOT NULL",
    "NOT NULL",
    "COLLATE",
  );
  return {
    type: `${type.text} ${collation.text}`.trimEnd(),
    default: fallback.text,
    generated: generated.text,
    notNull: named.text || notNull.text,
  };
}

function textsOf(parts: Sql[]): string[] {
  return parts.map(({ text }) => text);
}
