import { readFileSync } from "node:fs";
import Ajv from "ajv";
import { expect } from "vitest";

const published = JSON.parse(readFileSync(new URL("../../docs/results.schema.json", import.meta.url), "utf8"));
const ajv = new Ajv().addSchema(published, "results");

/** Parses what a command has printed with --json, which must be as the manual's schema has it. */
export function parseResult(words: string, stdout: string) {
  const result = JSON.parse(stdout);
  const [command, ...flags] = words.split(" ");
  const names = [...flags.map((flag) => `${command} ${flag}`), command!];
  const name = result.error ? "failure" : names.find((each) => each in published.definitions);
  ajv.validate(`results#/definitions/${encodeURIComponent(name!)}`, result);
  expect(ajv.errors, `${words}: ${stdout}`).toBeNull();
  return result;
}
