import { describe, expect, test } from "vitest";
import type { Facts, Way } from "../../src/lifecycle/facts.js";
import { nextIn, ruleFor, type Verb, VERBS } from "../../src/lifecycle/rules.js";
import { type Stage, stageOf } from "../../src/lifecycle/stage.js";

function combinations<Each>(choices: { [Field in keyof Each]: readonly Each[Field][] }): Each[] {
  return Object.entries<readonly unknown[]>(choices).reduce(
    (made, [field, values]) => made.flatMap((part) => values.map((value) => ({ ...part, [field]: value }))),
    [{}],
  ) as Each[];
}

const EITHER = [false, true];
const WAYS = combinations<Way>({
  guard: ["none", "open", "frozen", "sealed", "unsealed"],
  ending: EITHER,
  phase: [undefined, "none", "replicate", "bulk-copy", "downtime", "merge", "go-live"],
  recorded: ["none", "earlier", "this", "proved"],
  rows: ["unverified", "verified", "different"],
  switchDue: EITHER,
});

/** Returns the first few facts for which the claim is false, and how many it applied to. */
function refute(claim: (facts: Facts) => boolean | undefined) {
  const found = { applied: 0, against: [] as Facts[] };
  // The rollback's rows say nothing of the stage but what the forward rows do.
  const backs = [undefined, ...WAYS.filter(({ rows }) => rows === "verified")];
  for (const way of WAYS)
    for (const back of backs)
      for (const restarted of EITHER)
        for (const hasRollback of EITHER) {
          const { guard, ending, phase, recorded, rows, switchDue } = way;
          const facts = { guard, ending, phase, recorded, rows, switchDue, back, restarted, hasRollback };
          const holds = claim(facts);
          if (holds !== undefined) found.applied++;
          if (holds === false && found.against.length < 3) found.against.push(facts);
        }
  return found;
}

const refuses = (way: Way | undefined) => way?.guard === "frozen" || way?.guard === "sealed";
const sourceIsOpen = (facts: Facts) => !refuses(facts);
/** A copy is the application's from the seal on. Its own guard opens a moment earlier, but nothing sends a client there until then. */
const targetIsOpen = (facts: Facts) =>
  !refuses(facts.back) && (facts.phase === "go-live" || facts.guard === "sealed" || facts.guard === "unsealed");

describe("in every combination of facts", () => {
  const holds = (claim: Parameters<typeof refute>[0]) => {
    const { applied, against } = refute(claim);
    expect(against).toEqual([]);
    expect(applied).toBeGreaterThan(0);
  };
  /** There are few stages, and a refusal is slow to make. */
  const allowed = new Map<string, Verb[]>();
  const allowedIn = (stage: Stage) => {
    const key = `${Object.values(stage).join()} ${stage.is === "live" && stage.rollback?.is}`;
    if (!allowed.has(key))
      allowed.set(
        key,
        VERBS.filter((verb) => ruleFor(verb, stage) === "run"),
      );
    return allowed.get(key) as Verb[];
  };

  test("the next command is allowed", () =>
    holds((facts) => {
      const stage = stageOf(facts);
      const next = nextIn(stage);
      // After Go Live, merge is about the rollback.
      if (stage.is === "live" && next?.verb === "merge") return stage.rollback !== undefined;
      return next && allowedIn(stage).includes(next.verb);
    }));

  test("where both sides take writes, that is known to be wrong or asked for, and nothing goes live", () =>
    holds((facts) => {
      if (!sourceIsOpen(facts) || !targetIsOpen(facts)) return undefined;
      const stage = stageOf(facts);
      const isKnown = stage.is === "broken" || stage.is === "ending" || facts.back?.guard === "unsealed";
      return isKnown && !allowedIn(stage).includes("go-live");
    }));

  test("where neither side takes writes, there is a next command", () =>
    holds((facts) => {
      // Without state, these two databases are not one migration.
      if (sourceIsOpen(facts) || targetIsOpen(facts) || facts.phase === undefined) return undefined;
      return nextIn(stageOf(facts)) !== undefined;
    }));
});

describe("in all that the allowed commands can lead to, with a kill or an expiry after any step", () => {
  type Step = (facts: Facts) => Facts | undefined;
  const NOTHING: Way = {
    guard: "none",
    ending: false,
    phase: undefined,
    recorded: "none",
    rows: "verified",
    switchDue: true,
  };
  const set =
    (changes: Partial<Facts>): Step =>
    (facts) => ({ ...facts, ...changes });
  const backwards =
    (step: Step): Step =>
    (facts) => {
      const back = step({ ...(facts.back ?? NOTHING), restarted: false, hasRollback: false, back: undefined });
      return back && { ...facts, back };
    };
  const lift: Step = (facts) => (facts.guard === "frozen" ? { ...facts, guard: "open" } : facts);
  const seal: Step = (facts) => (facts.guard === "frozen" ? { ...facts, guard: "sealed" } : undefined);
  const unready = set({ back: undefined, hasRollback: false });
  const freeze = [
    set({ phase: "bulk-copy", recorded: "none" }),
    set({ guard: "frozen" }),
    set({ phase: "downtime", recorded: "this" }),
  ];
  const finish = [set({ phase: "go-live" }), set({ switchDue: false })];
  const copy = [lift, unready, set({ phase: "replicate", recorded: "none" }), set({ phase: "bulk-copy" })];

  /** What each command writes, in order. None of it asks whether it may: that is for the rules. */
  function stepsOf(verb: Verb, facts: Facts): Step[] {
    const stage = stageOf(facts);
    const due = stage.is === "frozen" ? stage.due : undefined;
    switch (verb) {
      case "replicate":
        return [set({ phase: "none" }), set({ guard: "open" }), set({ phase: "replicate" })];
      case "bulk-copy":
      case "redo":
      case "repair":
        return [set(facts.guard === "none" ? { guard: "open" } : {}), ...copy];
      case "downtime":
        if (due) return due === "downtime" ? freeze.slice(2) : [];
        return [set({ hasRollback: true, back: { ...NOTHING, guard: "open", phase: "none" } }), ...freeze];
      case "merge":
        return due === "merge" ? [set({ phase: "merge" })] : [];
      case "go-live":
        return due ? [backwards(set({ phase: "bulk-copy" })), set({ recorded: "proved" }), seal, ...finish] : finish;
      case "rollback": {
        const toSeal = [...freeze, set({ phase: "merge" }), set({ recorded: "proved" }), seal];
        const [record, switchOver] = finish.map(backwards) as [Step, Step];
        if (facts.back?.guard === "sealed") return [record, set({ guard: "unsealed" }), switchOver];
        return toSeal.map(backwards);
      }
      case "abort":
        return [lift, set({ ending: true }), set({ guard: "none", ending: false }), unready, set(NOTHING)];
      case "cleanup":
        return facts.back?.guard === "sealed"
          ? [backwards(set({ phase: undefined })), set({ guard: "none" }), set({ phase: undefined })]
          : [backwards(lift), unready, set({ ending: true }), set({ phase: undefined })];
      default:
        return [];
    }
  }

  const expire: Step = (facts) => (facts.back ? backwards(lift)(lift(facts) as Facts) : lift(facts));
  const after = (steps: Step[], facts: Facts | undefined): Facts[] =>
    facts && steps[0]
      ? [facts, ...[facts, expire(facts)].flatMap((now) => after(steps.slice(1), now && steps[0]?.(now)))]
      : facts
        ? [facts]
        : [];

  function reach(admits: (verb: Verb, stage: Stage) => boolean): Facts[] {
    const start: Facts = { ...NOTHING, restarted: false, hasRollback: false, back: undefined };
    const reached = new Map([[JSON.stringify(start), start]]);
    for (const facts of reached.values()) {
      const stage = stageOf(facts);
      // What comes after a cleanup is another migration.
      if (facts.phase === undefined && (facts.back || facts.guard !== "none")) continue;
      for (const verb of VERBS.filter((each) => admits(each, stage)))
        for (const next of [...after(stepsOf(verb, facts), facts), expire(facts) as Facts])
          reached.set(JSON.stringify(next), next);
    }
    return [...reached.values()];
  }
  const byTheRules = (verb: Verb, stage: Stage) => ruleFor(verb, stage) === "run";
  const bothOpen = (facts: Facts) => sourceIsOpen(facts) && targetIsOpen(facts);

  test("the two sides never both take writes", () => {
    const reached = reach(byTheRules);
    expect(reached.filter(bothOpen)).toEqual([]);
    const stages = new Set(reached.map((facts) => stageOf(facts).is));
    expect([...stages].sort().join(" ")).toBe(
      "absent broken copying ending frozen live over returned returning sealed starting syncing",
    );
  });

  test.each([
    ["go-live", "syncing"],
    ["abort", "live"],
  ])("they would, if the rules allowed %s when %s", (planted, when) => {
    const reached = reach((verb, stage) => byTheRules(verb, stage) || (verb === planted && stage.is === when));
    expect(reached.some(bothOpen)).toBe(true);
  });

  test("where neither does, following the next commands mends that", () => {
    const stranded = (facts: Facts) => !sourceIsOpen(facts) && !targetIsOpen(facts);
    const starts = reach(byTheRules).filter(stranded);
    expect(starts.length).toBeGreaterThan(5);
    for (const start of starts) {
      let facts = start;
      for (let commands = 0; commands < 3 && stranded(facts); commands++)
        facts = stepsOf(nextIn(stageOf(facts))?.verb ?? "look", facts).reduce((now, step) => step(now) ?? now, facts);
      expect(stranded(facts), JSON.stringify(start)).toBe(false);
    }
  });
});
