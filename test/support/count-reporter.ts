import { appendFileSync, readFileSync } from "node:fs";
import type { Reporter, TestCase, TestModule, TestSuite } from "vitest/node";

const FILE = process.env.TESTS_PASSED;
/** By an earlier run, as the filter spells them. */
const earlier: string[] = FILE
  ? readFileSync(FILE, { encoding: "utf8", flag: "a+" })
      .split("\n")
      .filter(Boolean)
      .map((line) => JSON.parse(line))
  : [];

export function notYetPassed() {
  const names = earlier.map((name) => name.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return names.length > 0 ? new RegExp(`^(?!(?:${names.join("|")})$)`) : undefined;
}

function nameOf({ parent, name }: TestCase | TestSuite): string {
  return parent.type === "module" ? name : `${nameOf(parent)} ${name}`;
}

/** Ends the output with one plain line of counts, the earlier run's among them. A file that fails outside its tests counts as a failure. */
export default class CountReporter implements Reporter {
  onTestRunEnd(modules: readonly TestModule[], errors: readonly unknown[]) {
    const tests = modules.flatMap((module) => [...module.children.allTests()]);
    const inState = (state: string) =>
      tests.flatMap((test) => (test.result().state === state && !earlier.includes(nameOf(test)) ? nameOf(test) : []));
    const suites = modules.flatMap((module) => [module, ...module.children.allSuites()]);
    const failed =
      inState("failed").length + errors.length + suites.filter((suite) => suite.errors().length > 0).length;
    const [passed, skipped] = [inState("passed"), inState("skipped").length];
    if (FILE) appendFileSync(FILE, passed.map((name) => `${JSON.stringify(name)}\n`).join(""));
    const counts = `${earlier.length + passed.length} passed, ${failed} failed${skipped > 0 ? `, ${skipped} skipped` : ""}\n`;
    process.once("exit", () => process.stdout.write(counts));
  }
}
