import { distance } from "fastest-levenshtein";
import { planKeys } from "./json-schema.js";

/** What to tell the operator about a key that does not belong where it stands. `within` is the path to that place. */
export function explainUnknownKey(within: PropertyKey[], key: string): string {
  const here = within.filter((step) => typeof step !== "number").join(".");
  const places = planKeys().map((path) => ({ name: path.at(-1) ?? "", under: path.slice(0, -1).join(".") }));
  const known = places.filter(({ under }) => under === here).map(({ name }) => name);
  const typed = key.toLowerCase();
  if (
    places.some(({ name, under }) => `${under}.${name}` === [here, typed].filter(Boolean).join(".")) &&
    typed.includes(".")
  )
    return `unknown key. A dot in the manual stands for nesting, so write: ${typed
      .split(".")
      .reduceRight((inner, name) => `{ ${name}: ${inner} }`, "…")
      .slice(2, -2)}`;
  const homes = places.filter(({ name }) => name === typed).map(({ under }) => under);
  if (!known.includes(typed) && homes.includes(""))
    return "unknown key here. It belongs at the left margin: remove its indentation.";
  if (!known.includes(typed) && homes.length > 0)
    return `unknown key here. It belongs under ${homes.join(" or ")}: indent it below that key, which must not be commented out.`;

  const [nearest = ""] = known.toSorted((a, b) => distance(a, typed) - distance(b, typed));
  const isNear = distance(nearest, typed) <= Math.ceil(typed.length / 3) || typed.startsWith(nearest);
  return isNear ? `unknown key. Did you mean ${nearest}?` : `unknown key. The keys here are ${known.join(", ")}.`;
}
