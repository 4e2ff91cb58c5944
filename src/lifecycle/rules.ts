import type { Failure } from "../errors.js";
import {
  alreadyLive,
  alreadyMoving,
  inUseAgain,
  outOfOrder,
  tooEarly,
  tooLate,
  unfinishedRollback,
} from "./refusals.js";
import type { Stage } from "./stage.js";

/** A command, or the part of one that asks. `redo` is `bulk-copy` with `--redo` or `--reload`; `look` is what any command needs. */
export type Verb = keyof typeof RULES;

type Outcome = "run" | "done" | Failure;
type Rule = (stage: Stage, verb: string) => Outcome;

const run: Rule = () => "run";
const done: Rule = () => "done";
const early: Rule = (stage, verb) => tooEarly(stage, verb);
const late: Rule = tooLate;
const live: Rule = alreadyLive;
const back: Rule = unfinishedRollback;
const taken: Rule = alreadyMoving;
const kept: Rule = inUseAgain;
const odd: Rule = (stage) => outOfOrder(stage);

/** Only where the source has lost the migration is there a copy for `repair` to go on with. */
const lost: Rule = (stage) =>
  stage.is === "broken" && ["aborted", "restored"].includes(stage.why) ? "run" : odd(stage, "");
/** A server that is behind is reported, with other blockers, by whoever looks. */
const seen: Rule = (stage) => (stage.is === "broken" && stage.why.endsWith("behind") ? "run" : odd(stage, ""));
const giveUp: Rule = (stage, verb) => {
  if (stage.is === "ending") return stage.by === "abort" ? "run" : odd(stage, verb);
  if (stage.is !== "broken" || stage.why === "target behind") return odd(stage, verb);
  return stage.why === "cleaned" || stage.why === "source behind" ? live(stage, verb) : "run";
};
const clean: Rule = (stage, verb) => {
  if (stage.is === "returning") return stage.due === "rest" ? back(stage, verb) : "run";
  if (stage.is === "ending") return stage.by === "cleanup" ? "run" : odd(stage, verb);
  if (stage.is !== "broken" || ["stranger", "aborted", "restored"].includes(stage.why)) return early(stage, verb);
  // A database that was sealed for a copy which has since lost rows is the one to go on with.
  return stage.why === "target behind" && verb !== "unseal" ? odd(stage, verb) : "run";
};

type Row = { [Column in keyof typeof STAGES as Exclude<Column, keyof unknown[]>]: Rule };

// prettier-ignore
const STAGES =
             ["absent", "reserved", "starting", "copying", "syncing", "frozen", "sealed", "live", "returning", "returned", "ending", "over", "broken"] as const;
// prettier-ignore
const RULES = {
  "look":      [run,    run,        run,        run,       run,       run,      run,      run,    run,         run,        run,      odd,    seen],
  "reserve":   [run,    run,        taken,      taken,     taken,     taken,    taken,    taken,  taken,       taken,      odd,      odd,    taken],
  "adopt":     [early,  reserved,   done,       done,      done,      done,     done,     done,   done,        done,       odd,      odd,    odd],
  "replicate": [run,    early,      run,        done,      done,      done,     done,     done,   done,        done,       odd,      odd,    odd],
  "bulk-copy": [early,  early,      early,      run,       done,      done,     done,     done,   done,        done,       odd,      odd,    odd],
  "redo":      [early,  early,      early,      run,       run,       run,      late,     late,   late,        late,       odd,      odd,    odd],
  "repair":    [early,  early,      early,      run,       run,       run,      late,     late,   late,        late,       odd,      odd,    lost],
  "verify":    [early,  early,      early,      early,     run,       run,      run,      run,    run,         run,        odd,      odd,    odd],
  "downtime":  [early,  early,      early,      early,     run,       run,      done,     done,   done,        done,       odd,      odd,    odd],
  "merge":     [early,  early,      early,      early,     run,       run,      done,     done,   done,        done,       odd,      odd,    odd],
  "go-live":   [early,  early,      early,      early,     early,     merged,   run,      run,    back,        back,       odd,      odd,    odd],
  "rollback":  [early,  early,      early,      early,     early,     early,    early,    ready,  run,         run,        odd,      odd,    odd],
  "abort":     [run,    run,        run,        run,       run,       run,      late,     live,   back,        back,       giveUp,   late,   giveUp],
  "cleanup":   [run,    early,      early,      early,     early,     early,    early,    run,    clean,       run,        clean,    run,    clean],
  "unseal":    [run,    early,      early,      early,     early,     early,    early,    run,    clean,       run,        clean,    run,    clean],
  "purge":     [done,   early,      early,      early,     early,     early,    early,    unused, kept,        kept,       kept,     run,    odd],
} as const satisfies Record<string, Row>;

function merged(stage: Stage, verb: string): Outcome {
  return stage.is === "frozen" && stage.due === "go-live" ? "run" : early(stage, verb);
}

function unused(stage: Stage, verb: string): Outcome {
  return stage.is === "live" && stage.rollback?.is === "frozen" ? kept(stage, verb) : "run";
}

function reserved(stage: Stage, verb: string): Outcome {
  return stage.is === "reserved" && stage.done ? "run" : early(stage, verb);
}

function ready(stage: Stage, verb: string): Outcome {
  return stage.is === "live" && stage.rollback ? "run" : late(stage, verb);
}

/** What a command does in a stage: its work, nothing since that is done, or a refusal. */
export function ruleFor(verb: Verb, stage: Stage): Outcome {
  const column = STAGES.indexOf(stage.is satisfies (typeof STAGES)[number]);
  return (RULES[verb][column] as Rule)(stage, verb);
}

/** Throws a refusal, or says whether there is work to do. */
export function admits(verb: Verb, stage: Stage): boolean {
  const outcome = ruleFor(verb, stage);
  if (typeof outcome !== "string") throw outcome;
  return outcome === "run";
}

export const VERBS = Object.keys(RULES) as Verb[];

/** The command that takes a migration on from this stage, and what it is to the table above. */
export function nextIn(stage: Stage): { verb: Verb; command: string } | undefined {
  const next = (verb: Verb, words: string = verb): { verb: Verb; command: string } => ({
    verb,
    command: `rcdml ${words}`,
  });
  switch (stage.is) {
    case "absent":
      return stage.rolledBack ? undefined : next("replicate");
    case "reserved":
      return next(stage.done ? "adopt" : "reserve");
    case "starting":
      return next("replicate");
    case "copying":
      return next("bulk-copy");
    case "syncing":
      return next(({ different: "repair", unverified: "verify", verified: "downtime" } as const)[stage.rows]);
    case "frozen":
      return next(stage.due);
    case "sealed":
      return next("go-live");
    case "live":
      if (stage.rollback?.is === "frozen") return next("rollback", "rollback --reuse-verify");
      if (stage.switchDue) return next("go-live");
      return stage.rollback ? next("merge", "merge --follow") : next("cleanup");
    case "returning":
      return next(stage.due === "removal" ? "cleanup" : "rollback");
    case "returned":
      return next("cleanup");
    case "ending":
      return stage.by === "abort" ? next("abort") : next("unseal", "cleanup --unseal");
    case "over":
      return undefined;
    case "broken":
      if (stage.why === "successor") return undefined;
      if (stage.why === "target behind") return next("unseal", "cleanup --unseal");
      if (stage.why === "cleaned" || stage.why === "source behind") return next("cleanup");
      return next(stage.why === "restored" ? "repair" : "abort");
  }
}
