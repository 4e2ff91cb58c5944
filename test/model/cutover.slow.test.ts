import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished } from "vitest";
import { findProgram, needing } from "../support/tools.js";

const MODEL = readFileSync(new URL("cutover.pml", import.meta.url), "utf8");
const modelTest = needing("spin and gcc", findProgram("spin") && findProgram("gcc"));

/** `MISHAPS,WRITES,PGBOUNCER,CONSUMER`. The watchdogs multiply the states, so with them there is less of the rest. */
const [PLAIN, WATCHED, BOTH] = ["3,2,0", "2,0,1", "1,1,1"];
const [SOURCE_AHEAD, TARGET_AHEAD] = ["2,2,0,1", "2,2,0,2"];
const BOUNDS = process.env.BOUNDS ? [process.env.BOUNDS] : [PLAIN, WATCHED, BOTH, SOURCE_AHEAD, TARGET_AHEAD];

/** Searches every state, until a promise is broken. */
async function check(model: string, bounds: string, optimization = "-O0") {
  // Programs cannot always be run from TMPDIR.
  const cwd = mkdtempSync("/tmp/rcdml-model-");
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const run = async (program: string, ...words: string[]) =>
    (await promisify(execFile)(program, words, { cwd })).stdout;
  const values = bounds.split(",");
  const defines = ["MISHAPS", "WRITES", "PGBOUNCER", "CONSUMER"].map(
    (name, index) => `-D${name}=${values[index] || 0}`,
  );
  writeFileSync(join(cwd, "model.pml"), model);
  await run("spin", ...defines, "-a", "model.pml");
  await run("gcc", optimization, "-w", "-DSAFETY", "-DNOREDUCE", "-o", "pan", "pan.c");
  const report = await run("./pan", "-E", "-n");
  return {
    broken: /assertion violated (\w+)/.exec(report)?.[1],
    complete: /errors: 0/.test(report) && !/not completed|depth too small/.test(report),
    states: Number(/(\S+) states, stored/.exec(report)?.[1]),
  };
}

for (const bounds of BOUNDS)
  modelTest(
    `the model of the cutover and the rollback keeps its promises in every state, within the bounds ${bounds}`,
    async () => {
      const { states, ...outcome } = await check(MODEL, bounds, "-O1");
      process.stdout.write(`${bounds}: ${states} states\n`);
      expect(outcome).toEqual({ broken: undefined, complete: true });
    },
    process.env.BOUNDS ? 0 : undefined,
  );

/** A fault, the promise that it breaks, the bounds in which it shows, and the texts to replace. */
const FAULTS: [string, string, string, ...[string, string][]][] = [
  ["the markers do not wait for writers", "exact", PLAIN, ["step(!writing[way]);", ""]],
  ["the second marker is not looked at", "exact", PLAIN, ["mark > merged[way] ->", "false ->"]],
  ["the seal does not read the clock", "exact", PLAIN, ["late = now >= asked", "late = false"]],
  ["the seal takes a freeze that was lifted", "exact", PLAIN, [" && deadline[way] == asked", ""]],
  [
    "the guard reads the deadline before the clock",
    "exact",
    PLAIN,
    ["moment = now", "moment = deadline[side]"],
    ["moment >= deadline[side]", "now >= moment"],
    ["moment < deadline[side]", "now < moment"],
  ],
  ["the rollback captures what the cutover merged", "exact", PLAIN, ["way == 0 -> merged[1] = wal[1]", "false"]],
  ["a failure lifts a seal", "oneWriter", PLAIN, ["!sealed[side] -> deadline[side] = 0", "deadline[side] = 0"]],
  [
    "a rollback unseals the source before it seals the target",
    "oneWriter",
    PLAIN,
    ["ask(FREEZE, ours);", "if :: way == 1 -> deadline[0] = 0 :: else fi; ask(FREEZE, ours);"],
  ],
  [
    "a command trusts a freeze that has ended",
    "finishes",
    PLAIN,
    ["standing && recorded[way] == ours", "recorded[way]"],
  ],
  ["a watchdog has no backstop", "released", WATCHED, ["!me.backstop && OVERDUE", "false"]],
  ["a watchdog does not unseal the source", "backByItself", WATCHED, ["(way == 1 -> UNSEAL : POINT)", "POINT"]],
  ["the backstop leaves as it learns of the seal", "backByItself", WATCHED, ["(me.knewSeal ||", "(me.knowsSeal ||"]],
  ["a subscriber keeps its position", "delivered", SOURCE_AHEAD, ["step(origin = newStart[way]);", ""]],
  [
    "a subscriber starts from its new slot's position",
    "delivered",
    TARGET_AHEAD,
    ["origin = newStart[way]", "origin = 0"],
  ],
  [
    "the new slot is not advanced",
    "delivered",
    SOURCE_AHEAD,
    ["confirmed[1 - way] = wal[1 - way]; newStart", "newStart"],
  ],
  [
    "the new slot is advanced after the seal",
    "delivered",
    SOURCE_AHEAD,
    ["step(noteSeal();", "step(advanceSlot(); noteSeal();"],
  ],
  ["the old slot is not read to its end", "delivered", SOURCE_AHEAD, [" && confirmed[way] >= oldEnd[way]", ""]],
  ["a handover that is repeated moves the position again", "delivered", SOURCE_AHEAD, ["reads == way ->", "true ->"]],
  ["the old source is merged into before the handover", "delivered", SOURCE_AHEAD, [" && !PENDING(0)", ""]],
];

const GROUP = readFileSync(new URL("group.pml", import.meta.url), "utf8");

modelTest("the model of a group's seal keeps its promises in every state", async () => {
  expect(await check(GROUP, "")).toMatchObject({ broken: undefined, complete: true });
});

const GROUP_FAULTS: typeof FAULTS = [
  ["a follower's guard does not read the cell", "exact", "", [":: cell -> seen = NEVER", ":: false"]],
  ["it does not read its deadline again", "exact", "", ["else -> seen = deadline[d] fi", "else fi"]],
  [
    "the cell is made after the clock is read",
    "exact",
    "",
    ["cell = true;", ""],
    ["sealed[0] = true", "cell = true; sealed[0] = true"],
  ],
  ["a late seal leaves its cell", "allOrNone", "", ["late -> cell = false;", "late ->"]],
  ["a follower is lifted before its leader", "exact", "", ["failing(byte d) {\n  liftLeader();", "failing(byte d) {"]],
  ["the cell goes before the followers are sealed", "allOrNone", "", ["-> join(1); join(2) ::", "-> skip ::"]],
];

for (const [model, faults] of [
  [MODEL, FAULTS],
  [GROUP, GROUP_FAULTS],
] as const)
  for (const [fault, promise, bounds, ...edits] of faults)
    modelTest(`the model breaks a promise if ${fault}`, async () => {
      const faulty = edits.reduce((text, [right, wrong]) => {
        expect(text).toContain(right);
        return text.replaceAll(right, wrong);
      }, model);
      expect((await check(faulty, bounds)).broken).toBe(promise);
    });
