import { Failure, Interruption } from "../errors.js";
import type { Emit } from "../events.js";
import type { Hook, Plan } from "../plan/plan.js";
import { formatDuration } from "../plan/quantities.js";
import type { Address } from "../postgres/connect/address.js";
import type { Connection } from "../postgres/connect/connection.js";
import { Server } from "../postgres/connect/server.js";
import type { Outcome, ShellJob } from "../processes/shell.js";
import { whyNotStart } from "../processes/startable.js";
import { blocker, type Finding, those, warning } from "../report/finding.js";

/** Where the plan has the command. */
export type CommandKey = "switch.command" | "consumers.command" | `hooks.${Hook}`;

/** A `Shell`, or one that another process has. */
export interface Running {
  outcome: Promise<Outcome>;
  said?: string;
  stop(): void;
}

const running = new Set<Running>();

/** For a second signal. Says whether there was any to stop. */
export function stopPlanCommands(): boolean {
  const all = [...running];
  running.clear();
  all.forEach((each) => each.stop());
  return all.length > 0;
}

export async function checkCommand(key: CommandKey, command: string | undefined, folder: string): Promise<Finding[]> {
  const problem = command === undefined ? undefined : await whyNotStart(command, folder);
  return those(
    problem !== undefined &&
      blocker("bad-plan", `${key} cannot start: ${problem}.`, `Correct it. It is run by sh, in ${folder}.`),
  );
}

/** `to` is the database that the application is to use. */
export function jobOf(command: string, { folder, wait, tenant }: Plan, to: Address, back: boolean): ShellJob {
  const variables = {
    RCDML_DIRECTION: back ? "back" : "forward",
    RCDML_HOST: to.host,
    RCDML_PORT: to.port,
    RCDML_DATABASE: to.dbname,
    ...(tenant && { RCDML_TENANT: tenant.keys.join(",") }),
  };
  return { command, folder, variables, limit: wait.commands };
}

/**
 * Waits for a command, passes on what it said, and returns its failure. One that is slow gets a warning, and a connection
 * to `shownAt` in its name, by which `status` knows of it. Without that, it is expected to be slow.
 */
export async function attend(
  key: CommandKey | "--adopt",
  command: Running,
  { plan, emit }: { plan: Plan; emit: Emit },
  { shownAt, patience = plan.wait.writers }: { shownAt?: Address; patience?: number } = {},
): Promise<Failure | undefined> {
  const witness = shownAt && new Server("source", shownAt, plan.wait.silence);
  const limit = plan.wait.commands;
  const timer = setTimeout(() => {
    if (!witness) return;
    const until = limit === undefined ? "until it ends" : `for up to ${formatDuration(limit)} (wait.commands)`;
    const message =
      `${key} has not finished in ${formatDuration(patience)}. rcdml waits ${until}, or until a second Ctrl-C or SIGTERM.` +
      (command.said ? `\nSo far it has said: ${command.said}` : "");
    emit({ type: "warning", code: "stalled", message });
    witness.connect(key).catch(() => undefined);
  }, patience);
  running.add(command);
  const { end, said } = await command.outcome;
  running.delete(command);
  clearTimeout(timer);
  witness?.close();

  const code = key === "switch.command" ? "switch-failed" : "hook-failed";
  const words = (problem: string): string => `${key} ${problem}${said ? `: ${said}` : "."}`;
  if (end === "stopped") return new Interruption("interrupted", words("was ended by a signal"));
  if (end === "overdue")
    return new Failure(code, words(`was ended after ${formatDuration(limit ?? 0)} (wait.commands)`));
  if ("error" in end) return new Failure(code, words(`failed (${end.error})`));
  if (end.code !== 0) return new Failure(code, words(`failed (exit ${end.code})`));
  if (said) emit({ type: "note", code: "command-output", message: `${key}: ${said}` });
  return undefined;
}

/** For `status`. */
export async function findSlowCommands(sides: Connection[]): Promise<Finding[]> {
  const found = await Promise.all(
    sides.map((side) =>
      side.values<string>(`
        select substring(application_name from '^rcdml (switch\\.command|hooks\\.[a-z-]+) ') from pg_stat_activity
        where datname = current_database() and application_name ~ '^rcdml (switch\\.command|hooks\\.[a-z-]+) '`),
    ),
  );
  return [...new Set(found.flat())].map((key) =>
    warning(
      "stalled",
      `${key} is taking long, and may hang. ${key === "switch.command" ? "Until it has done its work, the application cannot write." : "rcdml is waiting for it."}`,
      key === "hooks.after-lift"
        ? "To end it, look for a child of the process after-lift-keeper, on the host of the last cutover."
        : "Look at that rcdml's output. To end the command, send that rcdml SIGTERM twice.",
    ),
  );
}
