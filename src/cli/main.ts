import { readFileSync } from "node:fs";
import { Command, Option, CommanderError, InvalidArgumentError } from "commander";
import { stopPlanCommands } from "../cutover/plan-commands.js";
import { asFailure, UsageError } from "../errors.js";
import { LOG_FORMATS, logsOn } from "../report/log.js";
import { serveMetrics } from "../report/metrics.js";
import { rcdml, say } from "../words.js";
import { addAbort } from "./abort.js";
import { addAdopt, addReserve } from "./adopt.js";
import { addBulkCopy } from "./bulk-copy.js";
import { addCheck } from "./check.js";
import { addCleanup } from "./cleanup.js";
import { addCompletion } from "./completion.js";
import { addControls, jobCount } from "./controls.js";
import { addDemo } from "./demo.js";
import { addDowntime } from "./downtime.js";
import { addDuplicates } from "./duplicates.js";
import { addGoLive } from "./go-live.js";
import { addHelp } from "./help.js";
import { addInit } from "./init.js";
import { addMerge } from "./merge.js";
import { addPrepare } from "./prepare.js";
import { addPurge } from "./purge.js";
import { addQueries } from "./queries.js";
import { addRehearse } from "./rehearse.js";
import { addRepair } from "./repair.js";
import { addReplicate } from "./replicate.js";
import { addReport } from "./report.js";
import type { Results } from "./results.js";
import { addRollback } from "./rollback.js";
import { addCutover, addRun } from "./run.js";
import { addRundoc } from "./rundoc.js";
import { addSchema } from "./schema.js";
import { addStatus } from "./status.js";
import { addStream } from "./stream.js";
import { Terminal } from "./terminal.js";
import { addVerify } from "./verify.js";
import { addWait } from "./wait.js";
import { addWorker } from "./worker.js";

/** By their headings in the help. */
const COMMANDS = {
  "Commands:": [addInit, addPrepare, addCheck, addRehearse, addRun, addCutover, addStatus, addCleanup, addPurge],
  "The steps of run, one at a time:": [addReplicate, addBulkCopy, addVerify, addDowntime, addMerge, addGoLive],
  "To start from a copy that you make:": [addReserve, addAdopt],
  "While a copy runs:": [addControls, addWorker, addWait],
  "When something has gone wrong:": [addRepair, addAbort, addRollback],
  "Reports:": [addQueries, addDuplicates, addRundoc, addReport],
  "Others:": [addStream, addDemo, addSchema, addCompletion, addHelp],
};

export async function main(argv: string[]): Promise<never> {
  // Takes the arguments, which may hold a password, out of the process list.
  process.title = "rcdml";
  const program = defineProgram();
  const terminal = new Terminal(program, await logsOn(process.stderr), interruptSignal());
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    program.commandsGroup(heading);
    commands.forEach((add) => add(terminal));
  }
  // A closed pipe or terminal is no reason to die in the middle of a freeze.
  for (const stream of [process.stdout, process.stderr]) stream.on("error", () => undefined);
  process.on("uncaughtException", (error) => process.exit(report(terminal, error).exitCode));
  program.hook("preAction", async () => {
    const { metricsHost, metricsPort } = terminal.options;
    if (metricsPort !== undefined) terminal.metrics = await serveMetrics(metricsHost, metricsPort);
  });

  const failure = await program.parseAsync(argv).then(
    () => undefined,
    (error: unknown) => report(terminal, error),
  );
  await terminal.end(failure);
  await Promise.all(
    [process.stdout, process.stderr].map((stream) => new Promise((flushed) => stream.write("", flushed))),
  );
  process.exit(failure?.exitCode ?? 0);
}

function defineProgram(): Command {
  const { version } = JSON.parse(readFileSync(new URL("../../package.json", import.meta.url), "utf8")) as {
    version: string;
  };
  return new Command("rcdml")
    .description("Moves a live PostgreSQL database to another server:\nReplicate, bulk Copy, Downtime, Merge, go Live.")
    .version(version)
    .option("--source <url>", "the database to move (or RCDML_SOURCE, or the plan)")
    .option("--target <url>", "where it goes (or RCDML_TARGET, or the plan)")
    .option("--plan <file>", "the plan (default: rcdml.yaml or rcdml.yml)")
    .option("--name <name>", "which migration, where a database has several")
    .option("--yes", "do not ask before a freeze or a removal")
    .option("--json", "print the result as one JSON document")
    .addOption(
      new Option("--log-format <format>", "the default is text on a terminal, and json elsewhere").choices(LOG_FORMATS),
    )
    .option("--jobs <number>", "how many workers copy or compare at once, in place of the plan's", jobCount)
    .option("--debug", "show the stack trace of a failure")
    .option("--metrics-port <port>", "serve Prometheus metrics at /metrics", portNumber)
    .option("--metrics-host <address>", "where to listen for that", "127.0.0.1")
    .configureHelp({ showGlobalOptions: true, subcommandTerm: (command) => command.name() })
    .configureOutput({ outputError: () => undefined })
    .exitOverride();
}

function portNumber(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= 65535) return Number(text);
  throw new InvalidArgumentError("Give a port from 1 to 65535.");
}

/** The first signal stops cleanly. A second ends the plan's commands that are running; with none, a second Ctrl-C does not wait. */
function interruptSignal(): AbortSignal {
  const controller = new AbortController();
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) {
    process.on(signal, () => {
      // A terminal that is closed sends SIGHUP twice.
      if (!controller.signal.aborted || signal === "SIGHUP") return controller.abort();
      if (!stopPlanCommands() && signal === "SIGINT") process.exit(130);
    });
  }
  return controller.signal;
}

function report(terminal: Terminal, thrown: unknown): { message: string; exitCode: number } {
  if (thrown instanceof CommanderError && /^commander\.(help|version)/.test(thrown.code))
    return { message: "", exitCode: thrown.exitCode === 0 ? 0 : 2 };
  const failure = thrown instanceof CommanderError ? usageError(thrown) : asFailure(thrown);
  if (failure.code === "internal")
    failure.advising(say`${rcdml("status")} shows where things stand. Add --debug for the stack trace.`);
  const error = terminal.outcomeOf(failure);
  terminal.log.error(terminal.options.debug ? { ...error, message: `${error.message}\n${failure.stack}` } : error);
  if (terminal.options.json && !terminal.hasPrinted) terminal.print({ error } satisfies Results["failure"], "");
  return error;
}

/** Commander repeats the word that it did not understand, which may be a connection string. */
function usageError({ message }: CommanderError): UsageError {
  const safe = message
    .replace(/^error: (.)/, (_, first: string) => first.toUpperCase())
    .replace(/'(-[\w-]*=)?[^\n]*[:=@][^\n]*'/, "'$1…'");
  return new UsageError("usage", safe, "See: rcdml --help");
}
