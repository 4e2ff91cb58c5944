import * as z from "zod";
import { ACCEPTABLE } from "../codes.js";
import { parseDuration, parseRate, parseSize } from "./quantities.js";

/** What an editor checks in a value that is read as text. A `${NAME}` may stand for any. */
export const editorHints = z.registry<z.core.JSONSchema.BaseSchema>();

const NUMBER = String.raw`\s*[\d.]+\s*`;

function quantity(
  parse: (text: string) => number | undefined,
  expected: string,
  pattern: string,
): z.ZodType<number, string> {
  return z
    .string({ error: expected })
    .register(editorHints, { type: "string", pattern: `^(${NUMBER}${pattern}\\s*)+$` })
    .transform((text, context) => {
      const value = parse(text);
      if (value === undefined) context.addIssue({ code: "custom", message: expected });
      return value ?? 0;
    });
}

/** One of a few words, in any case. */
function word<const Words extends readonly [string, ...string[]]>(
  words: Words,
  error: string,
): z.ZodType<Words[number]> {
  const hint = { enum: words.map((each) => (each === "true" || each === "false" ? each === "true" : each)) };
  return z.string({ error }).trim().toLowerCase().register(editorHints, hint).pipe(z.enum(words, { error }));
}

function section<Shape extends z.ZodRawShape>(shape: Shape): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, {
    error: `expected keys indented under it: ${Object.keys(shape).join(", ")}. A colon needs a space after it`,
  });
}

const text = z.string({ error: "expected text" }).trim().min(1, "expected text");
const duration = quantity(parseDuration, "expected a time with its unit, such as 30s or 5m", "[hmsHMS][a-zA-Z]*");
const patterns = z.union([text.transform((one) => [one]), z.array(text)], {
  error: "expected a list such as [public.*]",
});
const COLUMNS = "expected a list of columns such as [person, other]";
const ACCEPTS = "expected a code that rcdml check offers to accept, such as stored-transaction-ids";
export const MOST_JOBS = 64;
const JOBS = `expected a whole number from 1 to ${MOST_JOBS}`;

const transform = section({
  from: text,
  to: text,
  select: text.default("select * from rows"),
  dedupe: section({
    by: z.union([text.transform((list) => list.split(/\s*,\s*/)), z.array(text).min(1, COLUMNS)], { error: COLUMNS }),
    keep: z
      .union([text, z.array(text).transform((terms) => terms.join(", "))], {
        error: "expected an order such as id desc",
      })
      .optional(),
  }).optional(),
});

const port = text.regex(/^[1-9]\d{0,4}$/, "expected a port number");

const consumer = section({
  slot: text.regex(/^(?!rcdml_)[a-z\d_]{1,63}$/, "expected a slot's name, in lower case, and not one of rcdml's own"),
  subscriber: text.optional(),
  command: text.optional(),
  // The target as the subscriber reaches it, where that is not as rcdml does.
  host: text.optional(),
  port: port.optional(),
})
  .refine(({ subscriber, command }) => !subscriber || !command, "expected a subscriber or a command, and not both")
  .refine(({ subscriber, host, port }) => subscriber ?? !(host ?? port), "host and port go only with a subscriber");

export const pooler = section({
  admin: text,
  database: text,
  file: text,
  // The target as PgBouncer reaches it, where that is not as rcdml does.
  host: text.optional(),
  port: port.optional(),
});

/** One, or a list. A union would not say which key of which one is wrong. */
export const poolers = z.unknown().transform((given, context): PoolerPlan[] => {
  const list = z.array(pooler).min(1, "expected at least one");
  const { data = [], error } = (Array.isArray(given) ? list : pooler.transform((one) => [one])).safeParse(given);
  error?.issues.forEach((issue) => context.addIssue({ ...issue }));
  return data;
});

const yesOrNo = word(["true", "yes", "on", "false", "no", "off"], "expected true or false").transform((answer) =>
  ["true", "yes", "on"].includes(answer),
);

const KEYS = "expected a list of keys such as [42]";
const tenant = section({
  table: text,
  keys: z.union([text.transform((one) => [one]), z.array(text).min(1, KEYS)], { error: KEYS }),
  columns: z.record(z.string(), text, { error: "expected pairs such as { visit: shop_id }" }).default({}),
  shared: patterns.default([]),
});

/** The file is read with every scalar as text, so `name: 010` and `name: no` mean what they say. */
export const planSchema = section({
  name: text.optional(),
  source: text.optional(),
  target: text.optional(),
  standby: text.optional(),
  plugin: word(["pgoutput", "wal2json"], "expected pgoutput or wal2json").optional(),
  schema: z
    .union([word(["clone", "existing"], ""), section({ file: text })], {
      error: "expected clone, existing or { file: NAME.sql }",
    })
    .optional(),
  tables: section({ include: patterns.default([]), exclude: patterns.default([]) }).optional(),
  databases: z
    .union(
      [
        word(["all"], "").transform(() => ({ include: [], exclude: [] })),
        section({ include: patterns.default([]), exclude: patterns.default([]) }),
      ],
      { error: "expected all, or include and exclude with lists of names" },
    )
    .optional(),
  schemas: section({
    exclude: patterns.default([]),
    rename: z.record(z.string(), text, { error: "expected pairs such as { public: billing }" }).optional(),
  }).optional(),
  tenant: tenant.optional(),
  extensions: section({ exclude: patterns.default([]) }).optional(),
  owners: z
    .union([text, z.record(z.string(), text)], { error: "expected a role, or pairs such as { postgres: app }" })
    .optional(),
  grants: word(["keep", "drop"], "expected keep or drop").optional(),
  definitions: section({ skip: patterns.default([]) }).optional(),
  tablespaces: word(["keep", "drop"], "expected keep or drop").optional(),
  accept: patterns.pipe(z.array(z.enum(ACCEPTABLE, { error: ACCEPTS }))).optional(),
  password: section({ source: text.optional(), target: text.optional(), standby: text.optional() }).prefault({}),
  timezone: text.optional(),
  unlogged: word(["copy", "empty"], "expected copy or empty").optional(),
  ddl: word(["follow", "stop"], "expected follow or stop").optional(),
  jobs: z
    .string({ error: JOBS })
    .register(editorHints, { type: "integer", minimum: 1, maximum: MOST_JOBS })
    .transform(Number)
    .pipe(z.int({ error: JOBS }).min(1, JOBS).max(MOST_JOBS, JOBS))
    .default(4),
  chunk: quantity(parseSize, "expected a size such as 256MB", "[bkmgtBKMGT][a-zA-Z]*").default(2 ** 30),
  verify: word(["checksums", "counts"], "expected checksums or counts").default("checksums"),
  downtime: section({ max: duration.default(300_000) }).prefault({}),
  snapshot: section({ max: duration.default(1_800_000) }).prefault({}),
  wait: section({
    reconnect: duration.default(300_000),
    silence: duration.default(30_000),
    transactions: duration.default(60_000),
    writers: duration.default(5000),
    commands: duration.optional(),
    consumers: duration.default(300_000),
  }).prefault({}),
  throttle: section({
    rate: quantity(parseRate, "expected a rate such as 200MB/s", String.raw`[a-zA-Z]+\s*/\s*[a-zA-Z]+`).optional(),
    latency: duration.optional(),
  }).prefault({}),
  switch: section({ command: text.optional(), pgbouncer: poolers.optional(), hosts: yesOrNo.optional() }).prefault({}),
  hooks: section({
    "before-freeze": text.optional(),
    "before-switch": text.optional(),
    "after-switch": text.optional(),
    "after-lift": text.optional(),
  }).prefault({}),
  consumers: z
    .array(consumer, { error: "expected a list, each line such as - { slot: feed }" })
    .refine((all) => new Set(all.map(({ slot }) => slot)).size === all.length, "expected each slot only once")
    .optional(),
  rollback: yesOrNo.optional(),
  extract: text.optional(),
  transforms: z.array(transform, { error: "expected a list of transforms, each starting with - from:" }).optional(),
  notify: section({
    webhook: text
      .pipe(z.url({ protocol: /^https?$/, error: "expected a URL that starts with https:// or http://" }))
      .optional(),
    command: text.optional(),
  }).prefault({}),
});

/** Times are in milliseconds and sizes in bytes. `folder` is where relative paths start and commands run. `namesJobs`: `jobs` is not the default. */
export type Plan = z.output<typeof planSchema> & { folder: string; namesJobs?: boolean };
export type PlanKey = keyof typeof planSchema.shape;
export type SchemaChoice = NonNullable<Plan["schema"]>;
export type Owners = NonNullable<Plan["owners"]>;
export type Plugin = NonNullable<Plan["plugin"]>;
export type Transform = z.output<typeof transform>;
export type TenantPlan = z.output<typeof tenant>;
export type Throttle = Plan["throttle"];
export type Hook = keyof Plan["hooks"];
/** With `databases`: the one that the entry leads to, and whether the `*` line moves with it. */
export type PoolerPlan = z.output<typeof pooler> & { dbname?: string; movesFallback?: boolean };
export type ConsumerPlan = z.output<typeof consumer>;
/** `within` is for the rollback of renamed schemas: those of the target's that are this migration's. */
export type TableFilter = NonNullable<Plan["tables"]> & { within?: string[] };

export function switchesTraffic({ switch: { command, pgbouncer, hosts } }: Plan): boolean {
  return command !== undefined || pgbouncer !== undefined || hosts === true;
}

export const HOOKS = planSchema.shape.hooks.unwrap().keyof().options;

export function hooksOf({ hooks }: Plan): Hook[] {
  return HOOKS.filter((hook) => hooks[hook] !== undefined);
}
