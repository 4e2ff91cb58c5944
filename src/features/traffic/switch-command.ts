import { attend, checkCommand, jobOf } from "../../cutover/plan-commands.js";
import type { Plan } from "../../plan/plan.js";
import { Shell } from "../../processes/shell.js";
import type { Finding } from "../../report/finding.js";
import { rcdml, say, SOURCE, TARGET } from "../../words.js";
import type { Switching } from "./routes.js";

export function checkSwitchCommand({ switch: { command }, folder }: Plan): Promise<Finding[]> {
  return checkCommand("switch.command", command, folder);
}

export async function runSwitchCommand({ plan, servers, stored, emit }: Switching): Promise<void> {
  if (plan.switch.command === undefined) return;
  const { address } = servers.target;
  const shell = new Shell(jobOf(plan.switch.command, plan, address, stored?.back === true));
  const failure = await attend("switch.command", shell, { plan, emit }, { shownAt: address });
  if (!failure) return;
  throw failure.advising(
    say`The ${TARGET} has every row and takes writes; the ${SOURCE} is sealed and takes none. Point the application at the ${TARGET} by hand, or repeat only the switch with: ${rcdml("go-live")}`,
  );
}
