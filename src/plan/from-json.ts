import { resolve } from "node:path";
import { UsageError } from "../errors.js";
import { type Plan, planSchema } from "./plan.js";
import { explainUnknownKey } from "./unknown-key.js";

/** A plan that a program gives. As in the file, every scalar is read as text, and a null is as good as absent. */
export function planFromJson(json: string, folder: string): Plan {
  const given: unknown = JSON.parse(json, (_, value: unknown) =>
    typeof value === "number" || typeof value === "boolean" ? String(value) : (value ?? undefined),
  );
  if (typeof given !== "object" || given === null)
    throw new UsageError(
      "bad-plan",
      "The plan must be an object with the keys of rcdml.yaml, as in { source, target }.",
    );
  const { data, error } = planSchema.safeParse(given);
  if (error) {
    // No value is quoted, nor a key that is not a word: either may hold a password.
    const problems = error.issues.flatMap((issue) =>
      issue.code === "unrecognized_keys"
        ? issue.keys.map(
            (key) =>
              `${[...issue.path, /^[\w -]{1,40}$/.test(key) ? key : "…"].join(".")}: ${explainUnknownKey(issue.path, key)}`,
          )
        : `${issue.path.join(".")}: ${issue.message}.`,
    );
    throw new UsageError("bad-plan", problems.map((problem) => `In the plan, ${problem}`).join("\n"));
  }
  const { schema, extract, switch: traffic } = data;
  return {
    ...data,
    folder,
    namesJobs: "jobs" in given,
    extract: extract && resolve(folder, extract),
    switch: {
      ...traffic,
      pgbouncer: traffic.pgbouncer?.map((each) => ({ ...each, file: resolve(folder, each.file) })),
    },
    schema: typeof schema === "object" ? { file: resolve(folder, schema.file) } : schema,
  };
}
