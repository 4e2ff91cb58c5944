import { identifier, literal, type QualifiedName } from "./identifiers.js";
import { type Edit, nameIn, nodesIn, parse, placesIn, Sql, stringIn, type Token } from "./syntax.js";

/** One of the other database's schemas that has another name in this one. */
export interface Rename {
  from: string;
  to: string;
  /** As this server prints it. */
  label: string;
  /** The names of extensions' members there, which stay. With each, whether the user has a routine of that name, or something else. */
  members: Record<string, [routine: boolean, other: boolean]>;
}

export interface Renaming {
  readonly renames: Rename[];
}

/** What this database calls a schema of the other's. */
export function schemaIn({ renames }: Renaming, schema: string): string {
  return renames.find(({ from }) => from === schema)?.to ?? schema;
}

export function namedIn<Named extends QualifiedName>(database: Renaming, named: Named): Named {
  const schema = schemaIn(database, named.schema);
  return schema === named.schema ? named : { ...named, schema };
}

function mapping(name: string, pairs: string[][]): string {
  return pairs.length === 0
    ? name
    : `coalesce(${literal(JSON.stringify(Object.fromEntries(pairs)))}::jsonb ->> (${name}), ${name})`;
}

/** As `schemaIn`, in SQL. */
export function namingIn({ renames }: Renaming, schema: string): string {
  return mapping(
    schema,
    renames.map(({ from, to }) => [from, to]),
  );
}

/** SQL that gives one of this database's schemas a name that the other gives its twin too. */
export function commonName({ renames }: Renaming, schema: string): string {
  return mapping(
    schema,
    renames.map(({ from, to }) => [to, [from, to].sort().join(" ")]),
  );
}

interface Context {
  /** It is of a dump, where every name is quoted. */
  quoted?: boolean;
  /** Whether it is, or uses, the user's routine of that name. Only the arguments could tell that from an extension's. */
  uses?: (name: string) => boolean;
}

/** The types whose constants are names. */
const NAMING = /^reg(class|type|proc|procedure|oper|operator|config|dictionary|collation|namespace)$/;

/** A label, or SQL, that the other database has printed, as this one would. PostgreSQL's scanner and parser tell what is a schema. */
export function textIn(database: Renaming, text: string, context: Context = {}): string {
  const renames = database.renames.filter(({ from }) => text.includes(from.replaceAll('"', '""').replace(/'.*/s, "")));
  if (renames.length === 0) return text;
  const { quoted = false, uses = () => true } = context;
  const sql = Sql.of(text);
  const { tokens } = sql;
  const [tree, place] = [tokens.length > 5 ? parse(text) : undefined, placesIn(text)];
  const placesOf = (nodes: { location?: number }[]): Set<number> =>
    new Set(nodes.map(({ location = 0 }) => place(location)));
  // A table or an alias may have a schema's name.
  const columns = placesOf(nodesIn(tree, "ColumnRef").filter(({ fields = [] }) => fields.length < 3));
  const calls = placesOf(nodesIn(tree, "FuncCall"));

  const isExtensions = ({ members }: Rename, at: number): boolean => {
    const [schema, , member] = tokens.slice(at, at + 3) as [Token, Token, Token | undefined];
    const name = member ? nameIn(member) : "";
    if (!Object.hasOwn(members, name)) return false;
    const [routine, other] = members[name] ?? [];
    return !(routine && uses(name)) && (!other || calls.has(schema.start) || sql.isAt(at - 1, "FUNCTION"));
  };
  return sql.edited(
    tokens.flatMap((token, at): Edit[] => {
      const type = token.kind === "string" && sql.isAt(at + 1, "::") && tokens[at + 2];
      if (type && NAMING.test(nameIn(type))) {
        const head = nameIn(type) === "regnamespace" ? "schema " : "";
        return [[token, literal(textIn(database, head + stringIn(token), context).slice(head.length))]];
      }
      const rename =
        (token.kind === "word" || token.kind === "quoted") && renames.find(({ from }) => from === nameIn(token));
      if (!rename || sql.isAt(at - 1, ".")) return [];
      const isSchema = sql.isAt(at + 1, ".")
        ? !columns.has(token.start) && !isExtensions(rename, at)
        : sql.isAt(at - 1, "SCHEMA");
      return isSchema ? [[token, quoted ? identifier(rename.to) : rename.label]] : [];
    }),
  );
}

/** A search path that serves on both sides: each renamed schema's other name goes before it. */
export function withBothNames({ renames }: Renaming, path: string): string {
  if (renames.length === 0) return path;
  const sql = Sql.of(path);
  return sql.edited(
    sql.tokens.flatMap((token): Edit[] => {
      const other =
        renames.find(({ from }) => from === nameIn(token))?.to ?? renames.find(({ to }) => to === nameIn(token))?.from;
      return other === undefined ? [] : [[token, `${identifier(other)}, ${token.text}`]];
    }),
  );
}

/** A pattern of the plan's, which has the source's names. */
export function patternIn(rename: Record<string, string> = {}, pattern: string): string {
  for (const [from, to] of Object.entries(rename))
    for (const spelled of [from, identifier(from)])
      if (pattern.startsWith(`${spelled}.`))
        return (spelled === from ? to : identifier(to)) + pattern.slice(spelled.length);
  return pattern;
}
