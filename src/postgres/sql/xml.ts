import { identifier } from "./identifiers.js";
import { type Layout, mapArray } from "./layout.js";

export function holdsXml(layout: Layout): boolean {
  if (layout.kind === "scalar") return layout.type === "xml";
  return layout.kind === "composite" ? layout.fields.some(({ of }) => holdsXml(of)) : holdsXml(layout.of);
}

/**
 * The value itself, or if it holds XML, a text that reads back as the very same bytes. That type's output function
 * rewrites or drops the declaration, and drops a line break at the start. Its cast to `text` does neither.
 */
export function asStored(value: string, layout: Layout): string {
  return mapXml(value, layout, (stored) => stored);
}

/** For a value that was read from the output function's text: a text that, once stored, prints as that did. */
export function withLineBreakToDrop(value: string, layout: Layout): string {
  return mapXml(value, layout, (stored) => String.raw`regexp_replace(${stored}, '^\n', E'\n\n')`);
}

function mapXml(value: string, layout: Layout, map: (stored: string) => string): string {
  if (!holdsXml(layout)) return value;
  if (layout.kind === "array") return mapArray(value, (element) => mapXml(element, layout.of, map));
  if (layout.kind !== "composite") return map(`${value}::text`);
  const fields = layout.fields.map(({ name, of }) => mapXml(`(${value}).${identifier(name)}`, of, map));
  return `case when num_nulls(${value}) = 0 then row(${fields.join(", ")})::text end`;
}
