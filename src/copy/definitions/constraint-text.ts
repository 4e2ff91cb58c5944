import { Sql } from "../../postgres/sql/syntax.js";

/** The names in a dump's `ADD CONSTRAINT`, as it has quoted them. */
export interface ConstraintText {
  name: string;
  /** Its table or domain, and the start of an `ALTER` of that. */
  owner: string;
  alter: string;
  /** A foreign key's other table. */
  referred: string;
}

export function addedConstraint(text: string): ConstraintText | undefined {
  const sql = Sql.of(text)
    .split(";")
    .find((statement) => statement.has("ADD CONSTRAINT"));
  if (!sql) return undefined;
  const kind = sql.startsWith("ALTER DOMAIN") ? "DOMAIN" : "TABLE";
  const [owner, name, referred] = [
    sql.after(kind).name,
    sql.after("ADD CONSTRAINT").name,
    sql.after("REFERENCES").name,
  ];
  return { name, owner, alter: `ALTER ${kind} ${owner}`, referred };
}
