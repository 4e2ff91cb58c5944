import { InvalidArgumentError } from "commander";
import { asFailure, type Failure } from "../errors.js";
import { rehearse, type RehearseOptions } from "../library/commands/preparing.js";
import { counted, formatDuration, parseDuration } from "../plan/quantities.js";
import { junitReport } from "../report/junit.js";
import { describeQueries } from "../report/queries.js";
import { paragraphs, rowCountsTable, timesTable } from "../report/text.js";
import type { Rehearsal } from "../workflows/rehearse.js";
import { writeOutput } from "./output-file.js";
import { leftBehindLine, startingLines } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addRehearse(terminal: Terminal): void {
  terminal
    .command(
      "rehearse",
      "Migrate into a scratch database, with no freeze, and record the timings.",
      "rcdml rehearse",
      "rcdml rehearse --max-downtime 2s --junit rehearsal.xml",
    )
    .option("--scratch <database>", "use this empty database: a name on the target's server, or a URL")
    .option("--keep", "leave the scratch database, to test against")
    .option("--adopt [command]", "reserve, and adopt a copy that this command makes, or that you make meanwhile")
    .option("--junit <file>", "write the outcome as a JUnit file")
    .option("--max-downtime <time>", "exit 5 if the pause would be longer", duration)
    .action(async ({ junit, ...flags }: RehearseOptions & { junit?: string }) => {
      let pauseMs: number | null = null;
      let error: Failure | undefined;
      // A path that cannot be written should not cost a rehearsal, and an old file must not pass for this one's.
      if (junit) writeOutput(junit, "", "--junit");
      try {
        const { result, failure } = await rehearse(terminal, flags);
        [pauseMs, error] = [result.pauseMs, failure];
        terminal.print(
          result,
          paragraphs(describe(result, terminal.historyFile), !error && onward(result, terminal, !!flags.adopt)),
        );
      } catch (thrown) {
        error = asFailure(thrown);
      }
      const { recording, recorder } = terminal.instruments ?? {};
      const outcome = { name: recording?.name ?? "rcdml", parts: recorder?.parts ?? [], pauseMs, error };
      if (junit) writeOutput(junit, junitReport(outcome), "--junit");
      if (error) throw error;
    });
}

function duration(text: string): number {
  const milliseconds = parseDuration(text);
  if (milliseconds === undefined) throw new InvalidArgumentError("Give a time with its unit, such as 500ms or 2s.");
  return milliseconds;
}

function describe({ tables, rules, phaseMs, pauseMs, queries, kept, ...left }: Rehearsal, history: string): string {
  return paragraphs(
    tables.length > 0 && rowCountsTable({ tables, rules }),
    leftBehindLine(left),
    timesTable(phaseMs),
    queries && describeQueries(queries),
    [
      "The scratch database equalled the source, which was never frozen.",
      `The real run should pause writes for about ${formatDuration(pauseMs)}.`,
      kept ? `The scratch database is kept as ${kept}; drop it when done.` : "The rehearsal is removed.",
      `Its timings are in ${history}, for rcdml report and rcdml rundoc.`,
    ].join("\n"),
  );
}

function onward({ queries }: Rehearsal, terminal: Terminal, adopts: boolean): string {
  const alarms = queries?.alarms.length ?? 0;
  return `${alarms > 0 ? `First look into the ${counted(alarms, "statement")} above.\n` : ""}${adopts ? terminal.next("rcdml reserve") : startingLines(terminal)}`;
}
