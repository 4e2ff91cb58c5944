import { Option } from "commander";
import { cutover, run } from "../library/commands/phases.js";
import type { CutoverOptions, RunOptions } from "../library/types.js";
import type { Summary } from "../migration/summary.js";
import { paragraphs, rowCountsTable, timesTable } from "../report/text.js";
import { PHASES } from "../state/record.js";
import { addCutoverFlags } from "./cutover-flags.js";
import { describePause, leftBehindLine, printEndOfFollowing, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addRun(terminal: Terminal): void {
  const command = terminal
    .command(
      "run",
      "Run all five phases, from wherever the migration stands.",
      "rcdml run",
      "rcdml run --follow",
      "rcdml run --until bulk-copy",
    )
    .addOption(new Option("--until <phase>", "stop after this phase").choices(PHASES))
    .addOption(
      new Option("--follow", "do all up to the freeze, then keep in sync until another command cuts over").conflicts(
        "until",
      ),
    )
    .option("--reuse-verify", "do not compare again if rcdml verify has passed since the copy");
  addCutoverFlags(command).action(async (flags: RunOptions) => {
    const { result } = await run(terminal, flags);
    return "following" in result ? printEndOfFollowing(terminal, "merged") : printRun(terminal, result);
  });
}

export function addCutover(terminal: Terminal): void {
  const command = terminal.command(
    "cutover",
    "Freeze, merge and go live. The same as run --reuse-verify.",
    "rcdml cutover",
  );
  addCutoverFlags(command).action(async (flags: CutoverOptions) =>
    printRun(terminal, (await cutover(terminal, flags)).result),
  );
}

export function printRun(terminal: Terminal, summary: Summary): void {
  terminal.print(summary, paragraphs(runReport(summary), standing(summary, terminal)));
}

export function runReport({ tables, rules, phaseMs, rolledBack, ...rest }: Summary): string {
  return paragraphs(
    tables.length > 0 && rowCountsTable({ tables, rules }),
    !rolledBack && leftBehindLine(rest),
    timesTable(phaseMs),
    rest.pauseMs !== null && describePause(rest),
  );
}
