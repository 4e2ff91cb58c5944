import { type Edit, nodesIn, parse, placesIn, Sql, type Token } from "../../postgres/sql/syntax.js";

const VALUES: Token["kind"][] = ["string", "integer", "number", "parameter", "unreadable"];

/**
 * The extension now and then keeps a statement as it was sent, and a comment may hold anything. It also puts parameters
 * where none can stand, and leaves gaps in their numbers. If the statement cannot be parsed, every number is taken for a value.
 */
export function withoutConstants(given: string): string {
  const text = bare(Sql.of(given));
  const [sql, tree, place] = [Sql.of(text), parse(text), placesIn(text)];
  const numbers = new Set(numbersIn(tree).map(place));
  const types = new Map(typedConstantsIn(tree).map(([value, type]) => [place(value), place(type)]));
  const names = new Map<string | number, string>();
  // A negative number starts at its sign, which may be some parentheses before it.
  let numberFrom: number | undefined;
  return sql.edited(
    sql.tokens.flatMap((token, at): Edit[] => {
      if (numbers.has(token.start)) numberFrom = at;
      if (!VALUES.includes(token.kind) || (token.kind === "integer" && tree && numberFrom === undefined)) return [];
      const value = sql.slice(numberFrom === at - 1 ? at - 1 : at, at + 1);
      numberFrom = undefined;
      if (sql.isAt(at - 2, "EXTRACT ( ? FROM")) return [[sql.slice(at - 2, at + 2), "extract(epoch from"]];
      const key = token.kind === "parameter" ? token.text : at;
      const name = names.get(key) ?? `$${names.size + 1}`;
      names.set(key, name);
      const start = types.get(token.start);
      if (start === undefined) return [[value, name]];
      const cast = sql.isAt(at - 1, "N") ? "" : `::${text.slice(start, token.start).trim()}`;
      return [[{ start, end: token.end }, name + cast]];
    }),
  );
}

/** With no comment, no semicolon and no `PREPARE`. */
function bare(sql: Sql): string {
  const statement = (sql.startsWith("PREPARE") ? sql.after("AS") : sql).before(";");
  return statement.edited(sql.comments.filter(({ end }) => end < statement.end).map((comment) => [comment, " "]));
}

/** The locations of the numbers that are values, and neither a column's place in the result nor a type's size. */
function numbersIn(tree: unknown): number[] {
  const others = [
    ...nodesIn(tree, "SortBy").map(({ node }) => node),
    ...nodesIn(tree, "GroupingSet").flatMap(({ content = [] }) => content),
    ...(["groupClause", "distinctClause", "typmods"] as const).flatMap((list) => nodesIn(tree, list).flat()),
  ];
  const kept = new Set(others.map((node) => node && "A_Const" in node && node.A_Const));
  return nodesIn(tree, "A_Const")
    .filter((constant) => (constant.ival ?? constant.fval) && !kept.has(constant))
    .map(({ location = 0 }) => location);
}

/** The locations of the two parts of each constant such as `date $1`. */
function typedConstantsIn(tree: unknown): [value: number, type: number][] {
  return nodesIn(tree, "TypeCast").flatMap(({ arg, typeName: { location: type = 0 } = {} }) => {
    const constant = arg && ("A_Const" in arg ? arg.A_Const : "ParamRef" in arg ? arg.ParamRef : undefined);
    const value = constant?.location ?? 0;
    return type >= 0 && type < value ? [[value, type]] : [];
  });
}
