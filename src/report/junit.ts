import type { Failure } from "../errors.js";
import { render } from "../words.js";
import type { PartLine } from "./history.js";
import { markup } from "./markup.js";

interface TestCase {
  name: string;
  milliseconds: number;
  failure: Failure | undefined;
}

export interface RehearsalOutcome {
  name: string;
  parts: PartLine[];
  /** Null if the rehearsal did not get that far. */
  pauseMs: number | null;
  error: Failure | undefined;
}

/** One test case for each part that ran, and one for the pause. */
export function junitReport({ name, parts, pauseMs, error }: RehearsalOutcome): string {
  const cases: TestCase[] = parts.map(({ part, ok, ms }) => ({
    name: part,
    milliseconds: ms,
    failure: ok ? undefined : error,
  }));
  if (pauseMs !== null)
    cases.push({
      name: "write pause",
      milliseconds: pauseMs,
      failure: error?.exitCode === 5 ? error : undefined,
    });
  if (error && !cases.some(({ failure }) => failure))
    cases.push({ name: "scratch database", milliseconds: 0, failure: error });

  const seconds = (milliseconds: number): string => (milliseconds / 1000).toFixed(3);
  const counts = markup`tests="${cases.length}" failures="${cases.filter(({ failure }) => failure).length}" errors="0" time="${seconds(parts.reduce((sum, { ms }) => sum + ms, 0))}"`;
  const lines = cases.map(
    ({ name: part, milliseconds, failure }) =>
      markup`    <testcase classname="${name}" name="${part}" time="${seconds(milliseconds)}">${
        failure && markup`<failure message="${render(failure.problem)}">${failure.message}</failure>`
      }</testcase>\n`,
  );
  return markup`<?xml version="1.0" encoding="UTF-8"?>
<testsuites ${counts}>
  <testsuite name="rcdml rehearse" ${counts}>
${lines}  </testsuite>
</testsuites>
`.text;
}
