export interface QualifiedName {
  schema: string;
  name: string;
}

export function identifier(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function qualified({ schema, name }: QualifiedName): string {
  return `${identifier(schema)}.${identifier(name)}`;
}

/** For statements that take no parameters. Every connection pins `standard_conforming_strings`. */
export function literal(text: string): string {
  return `'${text.replaceAll("'", "''")}'`;
}

/** An array constant, still to be cast to its type. */
export function arrayLiteral(values: readonly (string | number)[]): string {
  return literal(`{${values.map((value) => `"${String(value).replace(/["\\]/g, "\\$&")}"`).join(",")}}`);
}

/** SQL that is true for a schema name that holds the user's own objects. */
export function isUserSchema(name: string): string {
  return `(${name} !~ '^pg_' and ${name} not in ('information_schema', 'rcdml', 'rcdml_staging'))`;
}

/** SQL that is true for a `pg_class` row that an extension's script made. */
export function belongsToExtension(oid: string): string {
  return `exists (select from pg_depend where classid = 'pg_class'::regclass and objid = ${oid} and deptype = 'e')`;
}
