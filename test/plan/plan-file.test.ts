import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll, expect, test } from "vitest";
import { loadPlan } from "../../src/plan/load.js";
import { PLAN_TEMPLATE } from "../../src/plan/template.js";

const folder = mkdtempSync(join(tmpdir(), "rcdml-plan-"));
afterAll(() => rmSync(folder, { recursive: true }));

function read(contents: string | Buffer, environment = {}, overridden: string[] = []) {
  writeFileSync(join(folder, "plan.yaml"), contents);
  return loadPlan(join(folder, "plan.yaml"), environment, { overridden });
}

const PLAN = "name: café\njobs: 2\ndowntime:\n  max: 5m\nswitch:\n  command: |\n    one\n    two\n";

test.each([
  ["a byte-order mark", Buffer.from(`\uFEFF${PLAN}`)],
  ["CRLF", Buffer.from(PLAN.replaceAll("\n", "\r\n"))],
  ["UTF-16LE", Buffer.from(`\uFEFF${PLAN}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\uFEFF${PLAN}`, "utf16le").swap16()],
  ["a replacement character in a comment", Buffer.from(`# \uFFFD\n${PLAN}`)],
])("reads a plan saved with %s", (_, bytes) => {
  expect(read(bytes)).toMatchObject({
    name: "café",
    jobs: 2,
    downtime: { max: 300_000 },
    switch: { command: "one\ntwo" },
  });
});

test.each([
  ["5 min", 300_000],
  ["90s", 90_000],
  ["1.5 Hours", 5_400_000],
  ["1m 30s", 90_000],
  ["250ms", 250],
])("reads the time %s", (text, milliseconds) => {
  expect(read(`downtime: { max: ${text} }`).downtime.max).toBe(milliseconds);
});

test.each([
  ["200 mb/s", 200 * 2 ** 20],
  ["1.5GiB / sec", 1.5 * 2 ** 30],
  ["64kB/s", 65_536],
])("reads the rate %s", (text, bytes) => {
  expect(read(`throttle: { rate: ${text} }`).throttle.rate).toBe(bytes);
});

test("fills in the environment as text, never as YAML", () => {
  const plan = read("source: ${URL}\njobs: ${JOBS}\nname: 010\nswitch:\n  command: echo $${RCDML_HOST} $HOME", {
    URL: "a: #b\nc ${JOBS}",
    JOBS: "8",
  });
  expect(plan).toMatchObject({
    source: "a: #b\nc ${JOBS}",
    jobs: 8,
    name: "010",
    switch: { command: "echo ${RCDML_HOST} $HOME" },
  });
});

test.each([
  ["jobs: 2\nsource: $UNSET", "line 2: source: Write ${UNSET}"],
  ["target: postgres://app:$SECRET@host/db", "target: Write ${SECRET}"],
  ["switch: { pgbouncer: [{ admin: $SECRET, database: d, file: f }] }", "admin: Write ${SECRET}"],
  ["notify: { webhook: $UNSET }", "Write ${UNSET}"],
])("%j is told that a variable needs braces", (text, advice) => {
  expect(() => read(text, { SECRET: "x" })).toThrow(advice);
});

test("a $ stays as it is in a password, in a variable's value and in a command", () => {
  const text = "source: postgres://u:$ecret@h/d\ntarget: ${URL}\npassword: { source: $SECRET }";
  expect(read(text, { SECRET: "x", URL: "postgres://u:$SECRET@h/d" })).toMatchObject({
    source: "postgres://u:$ecret@h/d",
    target: "postgres://u:$SECRET@h/d",
    password: { source: "$SECRET" },
  });
});

test("an empty plan, empty keys and the template all give the defaults", () => {
  const defaults = read("");
  expect(defaults).toMatchObject({ jobs: 4, verify: "checksums", downtime: { max: 300_000 } });
  for (const text of ["# nothing\n", "---\n", "downtime:\njobs:\n"]) expect(read(text)).toEqual(defaults);
  expect(read(PLAN_TEMPLATE, {}, ["source", "target"])).toEqual(defaults);
});

test("the run-doc's plan is valid, and its schema file would be looked for beside it", () => {
  const environment = { SOURCE_URL: "a", TARGET_URL: "b" };
  expect(read(readFileSync("runbooks/rcdml.yaml"), environment)).toMatchObject({ source: "a", target: "b" });
  expect(read("schema: { file: sql/t.sql }").schema).toEqual({ file: join(folder, "sql/t.sql") });
});

const laughs = Array.from(
  { length: 9 },
  (_, level) => `a${level + 1}: &a${level + 1} [${Array(9).fill(`*a${level}`)}]`,
).join("\n");

test.each([
  ["jobs: 2\ndowntme:\n  max: 1m", "line 2: downtme: unknown key. Did you mean downtime?"],
  ["tables:\n  include: [a]\n  exlude: [b]", "line 3: tables.exlude: unknown key. Did you mean exclude?"],
  ["downtime:\nmax: 1m", "line 2: max: unknown key here. It belongs under downtime or snapshot"],
  ["downtime:\n  max: 1m\n  jobs: 2", "line 3: downtime.jobs: unknown key here. It belongs at the left margin"],
  ["throttle: { speed: 1MB/s }", "throttle.speed: unknown key. The keys here are rate, latency."],
  ["\ndowntime:\n  max: 300", "line 3: downtime.max: expected a time with its unit"],
  ["downtime: { max: '1,5m' }", "expected a time"],
  ["downtime: { max: 0s }", "expected a time"],
  ["downtime: 5m", "line 1: downtime: expected keys indented under it: max"],
  ["jobs: 0", "jobs: expected a whole number from 1 to 64"],
  ["jobs: many", "jobs: expected a whole number from 1 to 64"],
  ["schema: copy", "expected clone, existing or"],
  ["jobs: 1\njobs: 2", "line 2: this is not valid YAML (duplicate key)"],
  ["name: a\nsource: postgres://u:hunter2@h: x: y", "line 2: this is not valid YAML"],
  ["name: a\nsource: ${NOT_SET}", "line 2: the environment variable NOT_SET is not set"],
  ["- a\n- b", "the plan: expected keys"],
  ["tables:\n  exclude: [*_log]", "line 2: an alias"],
  ["transforms: [{ from: a }]", "transforms.0.to: expected text"],
  [
    "transforms:\n  - { from: a, to: b }\n  - from: a\n    to: c\n    dedup: { by: x }",
    "line 5: transforms.1.dedup: unknown key. Did you mean dedupe?",
  ],
  [Buffer.from("jobs: 1\nname: café", "latin1"), "line 2: this is neither UTF-8 nor UTF-16"],
  [Buffer.from("jobs: 1", "utf16le"), "line 1: this is neither UTF-8 nor UTF-16 with a byte-order mark. Save"],
  [Buffer.from(PLAN, "utf16le").swap16(), "line 1: this is neither"],
  [Buffer.from("\uFEFFjobs: 1\nname: \uD800", "utf16le"), "line 2: this is neither"],
  [Buffer.from("\uFEFFjobs: 1\nname: ab", "utf16le").subarray(0, -1), "line 2: this is neither"],
  [`# ${"x".repeat(300_000)}`, "larger than 256 kB"],
  [`a: ${"[".repeat(50_000)}`, "nests deeper than 20"],
  [`a0: &a0 x\n${laughs}`, "aliases repeat more than 50"],
])("refuses bad plan %#, with its line", (contents, message) => {
  expect(() => read(contents)).toThrow(
    expect.objectContaining({ exitCode: 2, message: expect.stringContaining(message) }),
  );
  expect(() => read(contents)).not.toThrow("hunter2");
});
