import { Option } from "commander";
import { withMigration } from "../migration/opening/open.js";
import { summarize, type Summary } from "../migration/summary.js";
import { FREEZE_QUESTION } from "../phases/downtime.js";
import { formatDuration } from "../plan/quantities.js";
import { paragraphs, rowCountsTable, timesTable } from "../report/text.js";
import { hasFinished, type Phase, PHASES } from "../state/record.js";
import { keepInSync, outlastingDeploys } from "../workflows/follow.js";
import { run, runUpToFreeze } from "../workflows/run.js";
import { addCutoverFlags, type CutoverFlags, downtimeOptions } from "./cutover-flags.js";
import { leftBehindLine, printEndOfFollowing, standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

interface Flags extends CutoverFlags {
  until?: Phase;
  follow?: boolean;
}

const RUNNING = { monitored: true, exclusive: true };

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
  addCutoverFlags(command).action(async ({ until = "go-live", follow = false, ...flags }: Flags) => {
    await (follow ? runAndFollow(terminal, flags) : runUntil(terminal, until, flags));
  });
}

export function addCutover(terminal: Terminal): void {
  const command = terminal.command(
    "cutover",
    "Freeze, merge and go live. The same as run --reuse-verify.",
    "rcdml cutover",
  );
  addCutoverFlags(command).action((flags: CutoverFlags) =>
    runUntil(terminal, "go-live", { ...flags, reuseVerify: true }),
  );
}

async function runUntil(terminal: Terminal, until: Phase, flags: CutoverFlags): Promise<void> {
  const invocation = terminal.recorded();
  const summary = await withMigration(invocation, RUNNING, async (migration) => {
    if (hasFinished({ phase: until }, "downtime") && !["frozen", "sealed"].includes(migration.facts.guard))
      invocation.requireAnswerable(FREEZE_QUESTION);
    await run(migration, { until, ...downtimeOptions(flags) });
    return summarize(migration);
  });
  terminal.conclude(summary, paragraphs(runReport(summary), standing(summary, terminal)));
}

async function runAndFollow(terminal: Terminal, { verify = true }: CutoverFlags): Promise<void> {
  const invocation = terminal.recorded();
  const { phase, verified } = await outlastingDeploys(invocation, () =>
    withMigration(invocation, RUNNING, async (migration) => {
      await runUpToFreeze(migration, { compares: verify });
      return summarize(migration);
    }),
  );
  const cutover = terminal.typed(`rcdml run ${verify ? "--reuse-verify" : "--no-verify"}`);
  const message = `The target is copied${verified ? " and verified" : ""}. Leave this running.\nTo cut over, type in another terminal: ${cutover}`;
  if (phase === "bulk-copy") invocation.emit({ type: "note", code: "ready", message });
  await keepInSync(invocation);
  await printEndOfFollowing(terminal, "merged");
}

export function runReport({ tables, rules, phaseMs, pauseMs, rolledBack, ...left }: Summary): string {
  return paragraphs(
    tables.length > 0 && rowCountsTable({ tables, rules }),
    !rolledBack && leftBehindLine(left),
    timesTable(phaseMs),
    pauseMs !== null && `Writes were paused for ${formatDuration(pauseMs)}.`,
  );
}
