/** What a type's values are made of, with domains looked through. */
export type Layout =
  | { kind: "scalar"; type: string; typmod: number }
  | { kind: "array" | "range" | "multirange"; of: Layout }
  | { kind: "composite"; fields: { name: string; of: Layout }[] };

/** Evaluates `value` once, however often `use` names it. */
export function bind(value: string, use: (value: string) => string): string {
  return `(select ${use("bound.v")} from (select ${value} as v offset 0) bound)`;
}

/** The text of an array with the same bounds, whose elements are the texts that `map` makes of the given one's. */
export function mapArray(array: string, map: (element: string) => string): string {
  return bind(array, (given) => {
    const each = (measure: string): string =>
      `array(select ${measure}(${given}, d) from generate_series(1, array_ndims(${given})) d)`;
    const quoted = String.raw`coalesce('"' || replace(replace(${map("element.v")}, '\', '\\'), '"', '\"') || '"', 'NULL')`;
    return `
      case when cardinality(${given}) = 0 then '{}' when cardinality(${given}) > 0 then
        format(array_fill('%s'::text, ${each("array_length")}, ${each("array_lower")})::text,
               variadic array(select ${quoted} from (select unnest(${given}) as v) element))::text[]::text
      end`;
  });
}

/** What the type's output function gives, as the log does. A cast to `text` may give something else. */
export function printed(value: string): string {
  return `case when num_nulls(${value}) = 0 then concat(${value}) end`;
}

/** The first composite type whose fields are not the same on both sides. A value's text gives them by position alone. */
export function findOtherFields(from: Layout, to: Layout): { from: string[]; to: string[] } | undefined {
  if ("of" in from && "of" in to) return findOtherFields(from.of, to.of);
  if (from.kind !== "composite" || to.kind !== "composite") return undefined;
  const names = { from: from.fields.map(({ name }) => name), to: to.fields.map(({ name }) => name) };
  if (names.from.join("\0") !== names.to.join("\0")) return names;
  return from.fields.map(({ of }, place) => findOtherFields(of, to.fields[place]?.of ?? of)).find(Boolean);
}
