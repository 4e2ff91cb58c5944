import { fileURLToPath } from "node:url";
import ts from "typescript";
import { expect, test } from "vitest";

const LINES = {
  "void prove(cutover).then((proof) => seal(cutover, proof));": true,
  "void seal(cutover);": false,
  "void seal(cutover, {});": false,
  "void seal(cutover, { proved: true });": false,
  "void seal(cutover, new Proof());": false,
  "void cutover.read().then(({ fence }) => fence.seal());": false,
  "void cutover.migration.freeze.seal(cutover.migration);": false,
  'void cutover.migration.save(finishing("go-live"));': true,
  'void cutover.migration.save({ phase: "go-live" });': false,
};
const HEAD = `import type { Cutover } from "./cutover/cutover.js"; import { Proof } from "./cutover/proof.js";
import { prove, seal } from "./cutover/steps.js"; import { finishing } from "./lifecycle/transitions.js";
declare const cutover: Cutover;`;

test("sealing without a proof does not compile, nor does writing the phase by hand", () => {
  const path = (name: string) => fileURLToPath(new URL(`../../${name}`, import.meta.url));
  const { config } = ts.readConfigFile(path("tsconfig.json"), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, path(""));
  const trial = path("src/trial.ts");
  const host = ts.createCompilerHost(options);
  host.readFile = (name) => (name === trial ? [HEAD, ...Object.keys(LINES)].join("\n") : ts.sys.readFile(name));
  const program = ts.createProgram([trial], options, host);
  const file = program.getSourceFile(trial) as ts.SourceFile;
  const faulty = program
    .getSemanticDiagnostics(file)
    .map(({ start = 0 }) => file.getLineAndCharacterOfPosition(start).line);
  const first = HEAD.split("\n").length;
  expect(Object.fromEntries(Object.keys(LINES).map((line, index) => [line, !faulty.includes(first + index)]))).toEqual(
    LINES,
  );
});
