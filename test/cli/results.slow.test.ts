import { readFileSync } from "node:fs";
import Ajv from "ajv";
import { expect, test } from "vitest";
import { resultSchemas, SCHEMAS_FILE } from "../../bin/schemas.js";
import { bank } from "../support/bank.js";
import { type Move, useServers } from "../support/move.js";

const moveOf = useServers();
const committed = readFileSync(SCHEMAS_FILE, "utf8");

/** The schemas admit fields that a later version may add. This version must print none that they lack. */
const strict = JSON.parse(committed, (_, value) =>
  value?.required ? { ...value, additionalProperties: false } : value,
);
const ajv = new Ajv({ allErrors: true }).addSchema(strict, "strict").addSchema(JSON.parse(committed), "lenient");

function expectFits(value: unknown, name: string, schemas = "strict") {
  ajv.validate(`${schemas}#/definitions/${encodeURIComponent(name)}`, value);
  expect(ajv.errors, `${name}: ${JSON.stringify(value)}`).toBeNull();
}

async function expectPrints(move: Move, words: string, name = words.split(" ")[0]!) {
  const command = move.start(`${words} --yes --json`);
  expectFits(JSON.parse((await command.ended).stdout), name);
  for (const line of command.stderr.split("\n").filter(Boolean)) expectFits(JSON.parse(line), "log", "lenient");
}

test("the committed schemas are those of the types; npm run schemas renews them", () => {
  expect(committed).toBe(resultSchemas());
});

test("a result with a field missing, or of another type, does not fit", () => {
  for (const result of [{}, { purged: [1] }]) expect(ajv.validate("lenient#/definitions/purge", result)).toBe(false);
});

test("what the commands print fits them", async () => {
  const move = await moveOf({ setup: bank(100), plan: { rollback: true } });
  await expectPrints(move, "merge", "failure");
  for (const flag of ["--create-slot", "--drop-slot"])
    await expectPrints(move, `stream -S feed ${flag}`, `stream ${flag}`);
  const commands = [
    ...["init --plan other.yaml", "completion bash", "prepare", "check", "rehearse", "report", "rundoc", "replicate"],
    ...["pause", "resume", "jobs 2", "bulk-copy", "worker", "verify", "repair", "wait copied", "downtime", "merge"],
    ...["go-live", "status", "rollback", "cleanup --unseal"],
  ];
  for (const words of commands) await expectPrints(move, words);
});

test("so does a result for several databases", async () => {
  const move = await moveOf({ setup: bank(100) });
  move.setPlan({ databases: { include: [move.source.name] } });
  for (const words of ["check", "run --yes", "status"]) {
    const result = await move.json(words);
    expect(result.databases).toHaveLength(1);
    expectFits(result, words.split(" ")[0]!, "lenient");
  }
});
