import * as z from "zod";
import { UsageError } from "../errors.js";
import type { Event } from "../events.js";
import { MOST_JOBS, type PlanKey } from "../plan/plan.js";
import { parseDuration } from "../plan/quantities.js";
import { PHASES } from "../state/record.js";
import type { Words } from "../words.js";
import { GOALS } from "../workflows/wait.js";
import { duplicates, DUPLICATES_SHOWN, queries, repair, verify } from "./commands/comparing.js";
import { abort, cleanup, purge, status, steer, wait, worker } from "./commands/operating.js";
import {
  adopt,
  bulkCopy,
  cutover,
  downtime,
  goLive,
  merge,
  replicate,
  reserve,
  rollback,
  run,
} from "./commands/phases.js";
import { check, prepare, rehearse } from "./commands/preparing.js";
import type { Done, Session } from "./session.js";
import type { Migration, MigrationEvent, Plan } from "./types.js";

type Method<Result> = (session: Session, name: string, given: unknown[]) => Promise<Done<Result>>;

/** A caller without types may misspell `until`, and that must not be a cutover. */
function method<const Schemas extends z.ZodType[], Result>(
  schemas: Schemas,
  command: (session: Session, ...given: { [At in keyof Schemas]: z.output<Schemas[At]> }) => Promise<Done<Result>>,
): Method<Result> {
  return (session, name, given) => {
    const parsed = Array.from({ length: Math.max(schemas.length, given.length) }, (_, at) => {
      const { data, error } = (schemas[at] ?? options({})).safeParse(given[at] ?? undefined);
      if (!error) return data;
      const problems = error.issues.map(({ path, message }) => `${[`${name}()`, ...path, message].join(": ")}.`);
      throw new UsageError("usage", problems.join("\n"), "Nothing was changed. See docs/library.md.");
    });
    return command(session, ...(parsed.slice(0, schemas.length) as { [At in keyof Schemas]: z.output<Schemas[At]> }));
  };
}

function options<Shape extends z.ZodRawShape>(shape: Shape): z.ZodType<Partial<z.output<z.ZodObject<Shape>>>> {
  return z.preprocess((given) => given ?? {}, z.strictObject(shape).partial()) as ReturnType<typeof options<Shape>>;
}

const flag = z.boolean();
const jobs = z.int().min(1).max(MOST_JOBS);
const tables = z.array(z.string());
const time = z.string().transform(parseDuration).pipe(z.number("expected a time with its unit, such as 2s"));
const FREEZING = { verify: flag, switchByHand: flag };

const runOptions = options({ ...FREEZING, reuseVerify: flag, until: z.enum(PHASES), follow: flag }).refine(
  ({ until, follow }) => !(until && follow),
  "until cannot be combined with follow",
);
const copyOptions = options({ redo: z.union([flag, tables]), reload: flag }).refine(
  ({ redo, reload }) => !(redo && reload),
  "redo cannot be combined with reload",
);

/** Each method's arguments, and its command. */
export const METHODS = {
  prepare: method([options({ dryRun: flag })], prepare),
  check: method([], check),
  rehearse: method(
    [options({ scratch: z.string(), keep: flag, adopt: z.union([flag, z.string()]), maxDowntime: time })],
    rehearse,
  ),
  run: method([runOptions], run),
  cutover: method([options(FREEZING)], cutover),
  replicate: method([options({ follow: flag })], replicate),
  bulkCopy: method([copyOptions], bulkCopy),
  reserve: method([], reserve),
  adopt: method([], adopt),
  verify: method([options({ afresh: flag })], verify),
  queries: method([], queries),
  downtime: method([options(FREEZING)], downtime),
  merge: method([options({ follow: flag })], merge),
  goLive: method([options({ switchByHand: flag, withoutSource: flag })], goLive),
  status: method([], status),
  wait: method([z.enum(GOALS), options({ timeout: time })], wait),
  pause: method([], (session) => steer(session, { paused: true })),
  resume: method([], (session) => steer(session, { paused: false })),
  jobs: method([jobs], (session, number) => steer(session, { jobs: number })),
  worker: method([options({ jobs, follow: flag })], worker),
  repair: method([options({ tables })], repair),
  duplicates: method([options({ table: z.string(), limit: z.int().min(0).max(DUPLICATES_SHOWN.most) })], duplicates),
  abort: method([options({ dropCopy: flag, rehearsal: flag })], abort),
  rollback: method([options({ ...FREEZING, reuseVerify: flag })], rollback),
  cleanup: method([options({ unseal: flag, dropCopy: flag, switched: flag })], cleanup),
  purge: method([options({ giveUpRollback: flag, switched: flag })], purge),
} satisfies Record<keyof Migration, Method<object>>;

type Json<Value> = Value extends Words ? string : Value extends object ? { [K in keyof Value]: Json<Value[K]> } : Value;
type KeysOf<Union> = Union extends unknown ? keyof Union : never;
type Given<Name extends keyof Migration> = Json<Awaited<ReturnType<(typeof METHODS)[Name]>>["result"]>;
type Promised<Name extends keyof Migration> = Awaited<ReturnType<Migration[Name]>>;
type Lacking<Name extends keyof Migration> =
  Given<Name> extends Promised<Name> ? Exclude<KeysOf<Given<Name>>, KeysOf<Promised<Name>>> : Name;
type Nothing<Found extends never> = Found;

/** The compiler names here each method, field, key or event in which types.ts has fallen behind. */
export type TypesAreTrue = [
  Nothing<{ [Name in keyof Migration]: Lacking<Name> }[keyof Migration]>,
  Nothing<Exclude<PlanKey, keyof Plan>>,
  Nothing<Exclude<Event & Pick<MigrationEvent, "level" | "time" | "msg">, MigrationEvent>>,
];
