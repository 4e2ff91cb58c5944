import { literal } from "./identifiers.js";
import { bind, type Layout, mapArray } from "./layout.js";

const [DATE, TIMESTAMP, TIMESTAMPTZ] = ["date", "timestamp without time zone", "timestamp with time zone"];
const [TIME, TIMETZ] = ["time without time zone", "time with time zone"];
/** A range type of the user's over one of these prints as the built-in one does. */
const RANGES: Record<string, string | undefined> = { [DATE]: "date", [TIMESTAMP]: "ts", [TIMESTAMPTZ]: "tstz" };

export function isUtc(zone: string): boolean {
  return /^(Etc\/)?(UTC|UCT|GMT[+-]?0?|Greenwich|Universal|Zulu)$/i.test(zone);
}

/**
 * How a value gains or loses its time zone between two types. A `time` has no date to tell summer from winter, and what
 * lies in a composite type, or in a range of times, is `outOfReach`.
 */
export type Crossing = "timestamp" | "time" | "outOfReach";

export function crossingOf(from: Layout, to: Layout): Crossing | undefined {
  if (from.kind === "scalar" && to.kind === "scalar") {
    const between = (one: string, other: string): boolean =>
      [from.type, to.type].includes(one) && [from.type, to.type].includes(other);
    if (between(TIMESTAMP, TIMESTAMPTZ) || between(DATE, TIMESTAMPTZ)) return "timestamp";
    return between(TIME, TIMETZ) ? "time" : undefined;
  }
  if (from.kind === "composite" && to.kind === "composite")
    return from.fields.some(({ of }, place) => crossingOf(of, to.fields[place]?.of ?? of)) ? "outOfReach" : undefined;
  if (!("of" in from && "of" in to) || from.kind !== to.kind) return undefined;
  const inner = crossingOf(from.of, to.of);
  return inner === "time" && from.kind !== "array" ? "outOfReach" : inner;
}

/** Turns the text of a value into that of the other type's, in a zone. The session itself is in UTC. */
export function shift(text: string, from: Layout, to: Layout, zone: string): string {
  if (from.kind === "scalar" && to.kind === "scalar") return `${shiftScalar(text, from.type, to.type, zone)}::text`;
  if (!("of" in from && "of" in to)) throw new Error("a composite type cannot change its time zone");
  const inner = (part: string): string => shift(part, from.of, to.of, zone);
  if (from.kind === "array") return mapArray(`${text}::text[]`, inner);
  if (from.kind === "multirange") {
    return bind(
      `${text}::${rangePrefix(from)}multirange`,
      (ranges) => `
        case when ${ranges} is not null then
          ${rangePrefix(to)}multirange(variadic array(select ${inner("piece")}::${rangePrefix(to)}range from unnest(${ranges}) piece))::text
        end`,
    );
  }
  const bound = (value: string): string => `${inner(value)}::${leafOf(to)}`;
  return bind(
    `${text}::${rangePrefix(from)}range`,
    (range) => `
      case when isempty(${range}) then 'empty' when not isempty(${range}) then
        ${rangePrefix(to)}range(${bound(`lower(${range})`)}, ${bound(`upper(${range})`)},
          case when lower_inc(${range}) then '[' else '(' end || case when upper_inc(${range}) then ']' else ')' end)::text
      end`,
  );
}

function shiftScalar(text: string, from: string, to: string, zone: string): string {
  const offset = `(timezone(${literal(zone)}, now()) - timezone('UTC', now()))`;
  if (from === TIME) return `timezone(${offset}, (${text}::time - ${offset})::timetz)`;
  if (from === TIMETZ) return `timezone(${offset}, ${text}::timetz)::time`;
  return `timezone(${literal(zone)}, ${text}::${from === DATE ? TIMESTAMP : from})::${to}`;
}

function leafOf(layout: Layout): string {
  if ("of" in layout) return leafOf(layout.of);
  return layout.kind === "scalar" ? layout.type : "";
}

function rangePrefix(layout: Layout): string {
  return RANGES[leafOf(layout)] ?? "";
}
