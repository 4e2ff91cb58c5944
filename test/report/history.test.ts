import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import type { Event, Progress } from "../../src/events.js";
import { EarlyWarning } from "../../src/report/early-warning.js";
import type { PartLine } from "../../src/report/history.js";
import { progressBars } from "../../src/report/progress.js";
import { RunningCommand } from "../support/command.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

/** As format 1 has it. Every later release must read this. */
function rehearsal(run: string, daysAgo: number, name = "rcdml_shop", copyMs = 100_000) {
  const heading = {
    format: 1,
    run,
    kind: "rehearsal",
    name,
    at: new Date(Date.now() - daysAgo * 86_400_000).toISOString(),
  };
  const samples = Array.from({ length: 99 }, (_, index) => [
    ((index + 1) * copyMs) / 100,
    (index + 1) / 100,
    1e6,
    0,
    0,
  ]);
  const copy = {
    ...heading,
    part: "bulk-copy",
    ok: true,
    ms: copyMs,
    rows: 5,
    bytes: 8192,
    steps: {},
    samples,
    waits: { source: {}, target: {} },
  };
  return [copy, { ...heading, pauseMs: 80, tables: [] }];
}

const jsonLines = (lines: unknown[]) =>
  lines.map((line) => `${typeof line === "string" ? line : JSON.stringify(line)}\n`).join("");

function inFolder(files: Record<string, string>, env = {}) {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-history-"));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  return (...words: string[]) => new RunningCommand(words, folder, env).ended;
}

test.each([
  [[], [/no rehearsal, fewer than the three/]],
  [[1, 2], [/only 2 rehearsals/]],
  [[8, 9, 10], [/no rehearsal in the last week/]],
  [[6, 9, 10], []],
])("the run-doc after rehearsals %j days ago warns of %s", async (ages, warnings) => {
  const lines = ages.flatMap((age) => rehearsal(`r${age}`, age));
  const rcdml = inFolder({
    "rcdml.history.jsonl": jsonLines([...rehearsal("other", 0, "rcdml_other"), ...lines]),
    "rcdml.yaml": "name: shop",
  });
  const found = JSON.parse((await rcdml("rundoc", "--json")).stdout);
  expect(found.warnings).toEqual(warnings.map((warning) => expect.stringMatching(warning)));
  expect(found.markdown.match(/^> \*\*Warning/gm) ?? []).toHaveLength(warnings.length);
  expect(found.markdown.match(/100 s \(rehearsal/g) ?? []).toHaveLength(ages.length);
});

test("the run-doc needs no URL, names the variables to set, and shows no password", async () => {
  const plan = "source: ${OLD}\ntarget: ${NEW}\njobs: ${JOBS}\nswitch:\n  command: ./switch ${TOKEN}";
  const { stdout } = await inFolder({ "rcdml.yaml": plan })("rundoc");
  expect(stdout).toMatch("First set `OLD`, `NEW`, `JOBS`, `TOKEN` in that shell");
  expect(stdout).toMatch("`switch.command` then points");

  const env = {
    OLD: "postgres://app:hunter2@old/shop",
    NEW: "host=new dbname=shop user=app password=hunter2",
    TOKEN: "hunter2",
  };
  const { said } = await inFolder({ "rcdml.yaml": plan }, env)("rundoc");
  expect(said).toMatch("Moves `app@old:5432/shop` to `app@new:5432/shop`");
  expect(said).not.toMatch("hunter2");
});

test("a damaged line, or one from a newer format, costs only itself", async () => {
  const [copy, result] = rehearsal("r", 1);
  const lines = ["<<<<<<< HEAD", copy, { ...copy, run: "newer", format: 2 }, result, '{"format":1,"ru'];
  const rcdml = inFolder({ "rcdml.history.jsonl": jsonLines(lines).replaceAll("\n", "\r\n") });
  const { said } = await rcdml("rundoc");
  expect(said).toMatch("line 1 and 2 more: damaged, or written by a newer rcdml");
  expect(said).toMatch("only 1 rehearsal");
  expect(await rcdml("report", "--back", "1")).toMatchObject({
    code: 2,
    error: expect.stringContaining("from 0 to 0"),
  });
  expect(await inFolder({})("report")).toMatchObject({ code: 3, error: expect.stringContaining("rcdml rehearse") });
});

test("a step that is refused before it does anything is not recorded as a failure", async () => {
  const move = await moveOf({ setup: "create table t (id int primary key)" });
  await move.rcdml("replicate");
  const read = () => readFileSync(join(move.folder, "rcdml.history.jsonl"), "utf8");
  const before = read();
  await move.fails("go-live", 3, "too early");
  expect(read()).toBe(before);
});

test("a history that cannot be written stops nothing", async () => {
  const move = await moveOf({ setup: "create table t (id int primary key)" });
  mkdirSync(join(move.folder, "rcdml.history.jsonl"));
  expect((await move.rcdml("run --yes")).said).toMatch("The history is not being recorded");
});

slow(test)("a copy that is far slower than the last rehearsal says so before the rehearsal's time is up", async () => {
  const move = await moveOf({
    setup: "create table t as select n, repeat('x', 100) from generate_series(1, 100000) n",
    plan: { throttle: { rate: "10kB/s" } },
  });
  writeFileSync(
    join(move.folder, "rcdml.history.jsonl"),
    jsonLines(rehearsal("r", 1, `rcdml_${move.source.name}`, 60_000)),
  );
  const copy = move.start("run --until bulk-copy");
  await copy.logged(/well behind/);
  const [, after] = /bulk-copy is well behind the last rehearsal, after ([\d.]+) s/.exec(copy.stderr)!;
  expect(Number(after)).toBeLessThan(60);
});

const meter = (done: number, total: number) => ({ done, total, rate: 200 * 2 ** 20, secondsLeft: 100_000 });
const progress = (done: number, lagBytes = 0): Progress => ({
  paused: false,
  copy: {
    workers: 4,
    rows: 1,
    bytes: meter(done, 100),
    tables: { done: 0, total: 1 },
    active: [],
    indexes: meter(0, 0),
  },
  compare: null,
  lag: { ...meter(0, 1), bytes: lagBytes },
  retainedBytes: 0,
  waits: { source: {}, target: {} },
});

function warningsOf(script: [seconds: number, event: Event][]) {
  const [said, clock] = [[] as string[], { now: 0 }];
  const listener = new EarlyWarning(
    () => rehearsal("r", 1)[0] as PartLine,
    (event) => said.push(`${clock.now / 1000}: ${"message" in event && event.message}`),
    () => clock.now,
  );
  for (const [seconds, event] of script) {
    clock.now = seconds * 1000;
    listener.hear(event);
  }
  return said;
}

test.each([
  [1, []],
  [1.4, []],
  [3, [expect.stringMatching(/^9: bulk-copy is well behind/)]],
])("a copy that takes %s times as long as the rehearsal gives the warnings %j", (factor, warnings) => {
  const readings = Array.from({ length: 100 }, (_, percent): [number, Event] => [
    percent * factor,
    { type: "progress", ...progress(percent) },
  ]);
  expect(warningsOf([[0, { type: "began", part: "bulk-copy", migration: "m" }], ...readings])).toEqual(warnings);
});

test("a backlog or a lag that grows is warned of, and one that shrinks is not", () => {
  const passes = (...changes: number[]) =>
    warningsOf(
      changes.map((count, index) => [
        index,
        { type: "merged", changes: count, tables: 1, bytes: 0, milliseconds: count / 10 },
      ]),
    );
  expect(passes(90_000, 40_000, 300, 400)).toEqual([]);
  expect(passes(40_000, 50_000, 60_000)).toEqual([
    expect.stringMatching("^1: The backlog grows faster than it is merged: 50,000 changes"),
  ]);

  const lag = (megabytes: (second: number) => number) =>
    warningsOf(
      Array.from({ length: 100 }, (_, second) => [
        second,
        { type: "progress", ...progress(0, megabytes(second) * 2 ** 20) },
      ]),
    );
  expect(lag((second) => (second % 20) * 10)).toEqual([]);
  expect(lag((second) => second * 10)).toEqual([
    expect.stringMatching("^30: The source writes faster than its changes are staged"),
  ]);
});

test("bars fit 80 columns, and a table's name cannot steer the terminal", () => {
  const huge = meter(2 ** 39, 1023.9 * 2 ** 30);
  const base = progress(0, 1023.9 * 2 ** 30);
  const active = [{ ...huge, name: `public."\x1b[2J\n${"x".repeat(60)}"` }];
  const bars = progressBars({
    ...base,
    copy: { ...base.copy!, bytes: huge, active, tables: { done: 999, total: 1000 } },
  });
  expect(bars[0]).toBe("tables 999/1000  ████████░░░░░░░░  50% of 1023.9 GB      200 MB/s  27.8 h left");
  expect(bars.filter((bar) => bar.length >= 80 || /\p{Cc}/u.test(bar))).toEqual([]);
});

test("the lag's bar is empty when there is no lag, and full at its worst", () => {
  const barOf = (bytes: number) =>
    progressBars({ ...progress(0, 0), copy: null, lag: { ...meter(2 ** 30 - bytes, 2 ** 30), bytes } })[0];
  expect(barOf(0)).toContain("░".repeat(16));
  expect(barOf(2 ** 30)).toContain("█".repeat(16));
});
