import { Refusal, UsageError } from "../errors.js";
import { readHistory, runLabel, runsBefore } from "../report/history.js";
import { reportPage } from "../report/page.js";
import { rcdml, say } from "../words.js";
import { writeOutput } from "./output-file.js";
import type { Results } from "./results.js";
import type { Terminal } from "./terminal.js";

export function addReport(terminal: Terminal): void {
  terminal
    .command(
      "report",
      "Write the charts of a run or a rehearsal as one HTML file.",
      "rcdml report",
      "rcdml report --back 1 --output before.html",
    )
    .option("--output <file>", "where it goes", "rcdml-report.html")
    .option("--back <runs>", "report on the run this many before the last", "0")
    .action(({ output, back }: { output: string; back: string }) => {
      const file = terminal.historyFile;
      const runs = readHistory(file, terminal.emit);
      if (runs.length === 0)
        throw new Refusal(
          "no-history",
          `There is nothing to report on: ${file} has no run.`,
          say`Run ${rcdml("rehearse")} first, or name the plan with --plan.`,
        );
      const run = /^\d+$/.test(back) ? runs.at(-1 - Number(back)) : undefined;
      if (!run)
        throw new UsageError(
          "usage",
          `--back must be a whole number from 0 to ${runs.length - 1}: ${file} has no more runs.`,
        );
      writeOutput(output, reportPage(run, runsBefore(runs, run)), "--output");
      terminal.print(
        { file: output, run: run.run } satisfies Results["report"],
        `Wrote ${output}, on the ${runLabel(run)} UTC.`,
      );
    });
}
