import { InvalidArgumentError } from "commander";
import { steer } from "../library/commands/operating.js";
import { MOST_JOBS } from "../plan/plan.js";
import { counted } from "../plan/quantities.js";
import type { Controls } from "../state/controls.js";
import type { Terminal } from "./terminal.js";

/** `pause`, `resume` and `jobs`. */
export function addControls(terminal: Terminal): void {
  const change = async (changes: Partial<Controls>, said: (work: string) => string): Promise<void> => {
    const { result } = await steer(terminal, changes);
    const [work, command] = result.copying ? ["copy", "bulk-copy"] : ["comparison", "verify"];
    const idle = result.idle ? `\nNo worker is running now. This holds for the next rcdml ${command}.` : "";
    const lanes = result.paused
      ? "The merge goes on with one connection, so that the source's WAL does not pile up.\nTo give it more again: rcdml resume"
      : `The merge may use ${result.jobs === null ? "more connections" : counted(result.jobs, "connection")}.`;
    terminal.print(
      result,
      result.copying || result.verifying
        ? said(work) + idle
        : result.merging
          ? lanes
          : "The copy has finished and no verify is running, so this has no effect.",
    );
  };
  terminal
    .command("pause", "Suspend the copy or verify, on every host. The application is not affected.", "rcdml pause")
    .action(() =>
      change(
        { paused: true },
        (work) => `The ${work} is suspended; a statement that is running will finish.\nTo go on: rcdml resume`,
      ),
    );
  terminal
    .command("resume", "Let the workers go on.", "rcdml resume")
    .action(() => change({ paused: false }, (work) => `The ${work} may go on.`));
  terminal
    .command("jobs", "Change the number of workers while they run.", "rcdml jobs 8")
    .argument("<number>", `from 1 to ${MOST_JOBS}`, jobCount)
    .action((jobs: number) =>
      change(
        { jobs },
        (work) => `The ${work} goes to ${counted(jobs, "worker")}. Any beyond that first finish their tasks.`,
      ),
    );
}

export function jobCount(text: string): number {
  if (/^\d+$/.test(text) && Number(text) >= 1 && Number(text) <= MOST_JOBS) return Number(text);
  throw new InvalidArgumentError(`Give a whole number from 1 to ${MOST_JOBS}.`);
}
