import { execFile } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished } from "vitest";
import { findProgram, needing } from "../support/tools.js";

const MODEL = readFileSync(new URL("cutover.pml", import.meta.url), "utf8");
const modelTest = needing("spin and gcc", findProgram("spin") && findProgram("gcc"));

/** `MISHAPS,WRITES,PGBOUNCER`. The watchdogs multiply the states, so with them there is less of the rest. */
const [PLAIN, WATCHED, BOTH] = ["3,2,0", "2,0,1", "1,1,1"];
const BOUNDS = process.env.BOUNDS ? [process.env.BOUNDS] : [PLAIN, WATCHED, BOTH];

/** Searches every state, until a promise is broken. */
async function check(model: string, bounds: string, optimization = "-O0") {
  // Programs cannot always be run from TMPDIR.
  const cwd = mkdtempSync("/tmp/rcdml-model-");
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  const run = async (program: string, ...words: string[]) =>
    (await promisify(execFile)(program, words, { cwd })).stdout;
  const [mishaps, writes, pgbouncer] = bounds.split(",");
  writeFileSync(join(cwd, "model.pml"), model);
  await run("spin", `-DMISHAPS=${mishaps}`, `-DWRITES=${writes}`, `-DPGBOUNCER=${pgbouncer}`, "-a", "model.pml");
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
];

for (const [fault, promise, bounds, ...edits] of FAULTS)
  modelTest(`the model breaks a promise if ${fault}`, async () => {
    const faulty = edits.reduce((model, [right, wrong]) => {
      expect(model).toContain(right);
      return model.replaceAll(right, wrong);
    }, MODEL);
    expect((await check(faulty, bounds)).broken).toBe(promise);
  });
