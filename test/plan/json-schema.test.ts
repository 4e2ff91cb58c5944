import { readFileSync } from "node:fs";
import Ajv from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { planJsonSchema, planKeys } from "../../src/plan/json-schema.js";
import { PLAN_TEMPLATE } from "../../src/plan/template.js";

const isValid = (plan: string) => new Ajv().validate(planJsonSchema(), parse(plan));
const runbook = (folder: string) => readFileSync(`runbooks/${folder}/rcdml.yaml`, "utf8");

test.each([
  PLAN_TEMPLATE,
  PLAN_TEMPLATE.replace(/^# (?= *(- )?\w+:( |$))(?!yaml)/gm, ""),
  ...[".", "compose", "matches", "pgbouncer"].map(runbook),
  "jobs: ${JOBS}\nrollback: true\nname: 10\ndowntime:\nchunk: 1.5 GB\nwait: { writers: 1m 30s }",
  "switch: { pgbouncer: [{ admin: a, database: b, file: c, port: 6432 }] }",
])("an editor accepts plan %#", (plan) => {
  expect(isValid(plan)).toBe(true);
});

test.each([
  "max: 5m",
  "downtime: { max: 300 }",
  "jobs: 0",
  "verify: all",
  "throttle: { rate: 200MB }",
  "transforms: [{ from: a }]",
  "switch: { pgbouncer: { admin: a, database: b, file: c, hots: d } }",
])("an editor marks %j", (plan) => {
  expect(isValid(plan)).toBe(false);
});

test("every key says what it is for", () => {
  const text = JSON.stringify(planJsonSchema());
  expect(planKeys()).toContainEqual(["transforms", "dedupe", "by"]);
  expect(text).toContain('"max":{"description":"If Go Live');
  expect(text.match(/"\w+":\{"anyOf"/g)?.filter((key) => !/"(items|additionalProperties)"/.test(key))).toEqual([]);
});
