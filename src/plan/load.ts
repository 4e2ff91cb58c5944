import { existsSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { type Document, isMap, isNode, isPair, isScalar, isSeq, Lexer, parseDocument, Parser, visit } from "yaml";
import type * as z from "zod";
import { UsageError } from "../errors.js";
import { requireFitTogether } from "./combinations.js";
import { type Plan, type PlanKey, planSchema } from "./plan.js";
import { readTextFile } from "./text-file.js";
import { explainUnknownKey } from "./unknown-key.js";

const USUAL_NAMES = ["rcdml.yaml", "rcdml.yml"] as const;
const LIMITS = { bytes: 256 * 1024, depth: 20, aliases: 50 };

const YAML_ADVICE: Record<string, string | undefined> = {
  DUPLICATE_KEY: "That key is given twice. Put all that belongs under it in one place.",
  BLOCK_AS_IMPLICIT_KEY: "Either the next line is indented too far, or a value with a colon needs quotes.",
};

const VARIABLE = /\$(\$?)\{(\w+)\}/g;
/** Those that a hook or a switch is given. Unless they are set already, they are left to its shell. */
const FOR_THE_SHELL = ["RCDML_DIRECTION", "RCDML_HOST", "RCDML_PORT", "RCDML_DATABASE", "RCDML_SLOT", "RCDML_TENANT"];

/** The keys that hold a connection string. */
const ADDRESSES = /^(source|target|standby|consumers\.subscriber|switch\.pgbouncer\.admin)$/;
/** A `$NAME` that is all of a value, or of one of an address's parts. */
const BARE_VARIABLE = /(?<=^|[:/@=])\$([A-Za-z_]\w*)(?=$|[:/@?&\s])/g;

type OnVariable = (name: string, key: string) => void;
type Fail = (offset: number, problem: string) => never;

export interface LoadOptions {
  /** The keys that a flag or a variable replaces: their `${NAME}`s need not be set. */
  overridden?: string[];
  /** If given, only these keys need their `${NAME}`s. Any other key with one that is not set is left out. */
  needs?: PlanKey[];
  /** These never need theirs. */
  optional?: PlanKey[];
  /** For a reader that runs nothing: it hears of each `${NAME}` and its key, and a key with one that is not set is left out. */
  onVariable?: OnVariable;
}

/** The plan in the current folder, or the name that it would have; and another beside it, which is not read. */
export function findPlanFile(): { file: string; ignored: string | undefined } {
  const [file = USUAL_NAMES[0], ignored] = USUAL_NAMES.filter((name) => existsSync(name));
  return { file, ignored };
}

export function loadPlan(
  given: string | undefined,
  environment: NodeJS.ProcessEnv,
  { overridden = [], needs, optional = [], onVariable }: LoadOptions = {},
): Plan {
  const file = given ?? findPlanFile().file;
  const text = given !== undefined || existsSync(file) ? readTextFile(file, LIMITS.bytes).replace(/\r\n?/g, "\n") : "";
  const lineAt = (offset: number): number => text.slice(0, offset).split("\n").length;
  // Messages give the line and never quote it: it may hold a password.
  const fail: Fail = (offset, problem) => {
    throw new UsageError("bad-plan", `${file}, line ${lineAt(offset)}: ${problem}`);
  };

  requireShallow(text, fail);
  const document = parseDocument(text, { schema: "failsafe", prettyErrors: false, logLevel: "error" });
  const [error] = document.errors;
  if (error)
    fail(
      error.pos[0],
      `this is not valid YAML (${error.code.toLowerCase().replaceAll("_", " ")}). ${YAML_ADVICE[error.code] ?? "Check its indentation and quotes."}`,
    );
  if (isMap(document.contents)) overridden.forEach((key) => document.delete(key));
  const isNeeded = (key: string): boolean =>
    !optional.some((each) => each === key) && (needs?.some((each) => each === key) ?? !onVariable);
  dropUnfillable(document, environment, isNeeded, onVariable);
  fillScalars(document, environment, fail);

  const result = planSchema.safeParse(toData(document, fail));
  if (!result.success) {
    const problems = result.error.issues.flatMap((issue) => describeIssue(issue, document.getIn(issue.path)));
    throw new UsageError(
      "bad-plan",
      problems
        .map(
          ({ path, problem }) =>
            `${file}, line ${lineAt(offsetOf(document, path))}: ${path.join(".") || "the plan"}: ${problem}`,
        )
        .join("\n"),
    );
  }
  return placed(result.data, dirname(resolve(file)), document.has("jobs"));
}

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
  if (data) return placed(data, folder, "jobs" in given);
  const problems = error.issues.flatMap((issue) => describeIssue(issue, undefined));
  throw new UsageError(
    "bad-plan",
    problems.map(({ path, problem }) => `In the plan, ${path.join(".")}: ${problem}`).join("\n"),
  );
}

/** With its paths made absolute. */
function placed(data: z.output<typeof planSchema>, folder: string, namesJobs: boolean): Plan {
  const { schema, extract, switch: traffic } = data;
  requireFitTogether(data);
  return {
    ...data,
    folder,
    namesJobs,
    extract: extract && resolve(folder, extract),
    switch: {
      ...traffic,
      pgbouncer: traffic.pgbouncer?.map((each) => ({ ...each, file: resolve(folder, each.file) })),
    },
    schema: typeof schema === "object" ? { file: resolve(folder, schema.file) } : schema,
  };
}

/** Looks at the depth token by token, before anything recursive sees the text. */
function requireShallow(text: string, fail: Fail): void {
  const parser = new Parser();
  for (const token of new Lexer().lex(text)) {
    Array.from(parser.next(token));
    if (parser.stack.length > LIMITS.depth) fail(parser.offset, `the plan nests deeper than ${LIMITS.depth} levels.`);
  }
}

function keyAt(path: readonly unknown[]): string {
  return path
    .filter(isPair)
    .map((pair) => String(pair.key))
    .join(".");
}

function bracesAdvice(name: string): string {
  return `Write \${${name}}: $${name} is not read from the environment.`;
}

function dropUnfillable(
  document: Document,
  environment: NodeJS.ProcessEnv,
  isNeeded: (key: string) => boolean,
  onVariable: OnVariable | undefined,
): void {
  const isUnfillable = (node: unknown, path: readonly unknown[]): boolean => {
    const found = isScalar(node) ? [...String(node.value).matchAll(VARIABLE)] : [];
    const names = found.flatMap(([, escaped, name = ""]) => (escaped ? [] : [name]));
    const key = keyAt(path);
    names.forEach((name) => onVariable?.(name, key));
    return !isNeeded(key.split(".")[0] ?? "") && names.some((name) => environment[name] === undefined);
  };
  visit(document, {
    Pair: (_, pair, path) => {
      // These, and a schema's file, have no meaning in part.
      const values: unknown[] = [];
      if (
        isNode(pair.value) &&
        (["transforms", "pgbouncer", "consumers", "tenant"].includes(String(pair.key)) ||
          (isMap(pair.value) && pair.value.has("file")))
      )
        visit(pair.value, { Scalar: (role, node) => void (role !== "key" && values.push(node)) });
      else values.push(pair.value);
      return values.filter((value) => isUnfillable(value, [...path, pair])).length > 0 ? visit.REMOVE : undefined;
    },
    Scalar: (role, node, path) => (typeof role === "number" && isUnfillable(node, path) ? visit.REMOVE : undefined),
  });
}

function fillScalars(document: Document, environment: NodeJS.ProcessEnv, fail: Fail): void {
  visit(document, {
    // A key with nothing after it is as good as absent.
    Pair: (_, { value }) =>
      isScalar(value) && value.type === "PLAIN" && /^(|~|null)$/.test(String(value.value)) ? visit.REMOVE : undefined,
    Scalar(role, node, path) {
      if (role === "key") return;
      // A password may start with a $, so a part counts only if there is such a variable.
      const [, bare] =
        [...String(node.value).matchAll(BARE_VARIABLE)].find(
          ([whole, name = ""]) => whole === node.value || Object.hasOwn(environment, name),
        ) ?? [];
      if (bare && ADDRESSES.test(keyAt(path))) fail(node.range?.[0] ?? 0, `${keyAt(path)}: ${bracesAdvice(bare)}`);
      node.value = String(node.value).replace(VARIABLE, (whole, escaped: string, name: string) =>
        escaped
          ? whole.slice(1)
          : (environment[name] ??
            (FOR_THE_SHELL.includes(name) ? whole : undefined) ??
            fail(
              node.range?.[0] ?? 0,
              `the environment variable ${name} is not set. Export it, then run the same command again.`,
            )),
      );
    },
  });
}

function toData(document: Document, fail: Fail): unknown {
  try {
    const data: unknown = document.toJS({ maxAliasCount: LIMITS.aliases });
    return data === null || data === "" ? {} : data;
  } catch {
    let offset = 0;
    visit(document, { Alias: (_, alias) => void (offset ||= alias.range?.[0] ?? 0) });
    return fail(
      offset,
      `an alias (*name) has no anchor, or aliases repeat more than ${LIMITS.aliases} times. Put a pattern that starts with * in quotes.`,
    );
  }
}

function describeIssue(issue: z.core.$ZodIssue, value: unknown): { path: PropertyKey[]; problem: string }[] {
  const [, bare] = (typeof value === "string" && /^\$([A-Za-z_]\w*)$/.exec(value)) || [];
  if (issue.code !== "unrecognized_keys")
    return [{ path: issue.path, problem: `${issue.message}.${bare ? ` ${bracesAdvice(bare)}` : ""}` }];
  return issue.keys.map((key) => ({
    path: [...issue.path, /^[\w .-]{1,40}$/.test(key) ? key : "…"],
    problem: explainUnknownKey(issue.path, key),
  }));
}

function offsetOf(document: Document, path: PropertyKey[]): number {
  let [node, offset]: [unknown, number] = [document.contents, document.contents?.range?.[0] ?? 0];
  for (const key of path) {
    const item = isSeq(node) && typeof key === "number" ? node.items[key] : undefined;
    if (isNode(item)) {
      [node, offset] = [item, item.range?.[0] ?? offset];
      continue;
    }
    const pair = isMap(node) ? node.items.find((item) => isScalar(item.key) && item.key.value === key) : undefined;
    if (!isScalar(pair?.key)) break;
    [node, offset] = [pair.value, pair.key.range?.[0] ?? offset];
  }
  return offset;
}
