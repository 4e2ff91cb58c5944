import { migrationName } from "../plan/names.js";
import { HOOKS } from "../plan/plan.js";
import { describeAddress, resolveAddress } from "../postgres/connect/address.js";
import { readHistory } from "../report/history.js";
import { rehearsalWarnings, rundoc } from "../report/rundoc.js";
import type { Results } from "./results.js";
import type { Terminal } from "./terminal.js";

export function addRundoc(terminal: Terminal): void {
  terminal
    .command(
      "rundoc",
      "Print the steps to paste, with their earlier timings, as Markdown.",
      "rcdml rundoc > cutover.md",
    )
    .option("--adopt", "start from a copy that you make, with reserve and adopt")
    .action(({ adopt = false }: { adopt?: boolean }) => {
      const { plan: planFile, name: nameFlag } = terminal.options;
      const { given } = terminal;
      const sides = ["source", "target"] as const;
      const variables = new Set<string>();
      // The page can be made where the URLs are not set, and it connects to nothing.
      const overridden = sides.filter((side) => given[side]);
      const filledKeys = new Set<string>();
      const onVariable = (name: string, key: string): void => {
        variables.add(name);
        filledKeys.add(key);
      };
      const plan = terminal.readPlan({ overridden, onVariable });
      const needed = sides
        .filter((side) => !plan[side] && !filledKeys.has(side))
        .map((side) => `RCDML_${side.toUpperCase()}`);
      const [source, target] = sides.map((side) => {
        const text = given[side] || plan[side];
        return text ? resolveAddress(text, side, process.env) : undefined;
      });

      const history = readHistory(terminal.historyFile, terminal.emit);
      const name = source || plan.name ? migrationName(plan, source?.dbname ?? "") : history.at(-1)?.name;
      const facts = {
        plan,
        switches:
          plan.switch.pgbouncer || filledKeys.has("switch.pgbouncer")
            ? ("pgbouncer" as const)
            : plan.switch.command !== undefined || filledKeys.has("switch.command")
              ? ("command" as const)
              : plan.switch.hosts
                ? ("hosts" as const)
                : ("none" as const),
        hooks: HOOKS.filter((hook) => plan.hooks[hook] !== undefined || filledKeys.has(`hooks.${hook}`)),
        adopt,
        consumers: !!plan.consumers?.length || filledKeys.has("consumers"),
        planFile,
        nameFlag,
        variables: [...needed, ...variables],
        route: source && target && { source: describeAddress(source), target: describeAddress(target) },
        runs: history.filter((run) => run.name === name),
        now: new Date(),
      };
      const [markdown, warnings] = [rundoc(facts), rehearsalWarnings(facts)];
      warnings.forEach((message) => terminal.emit({ type: "warning", code: "rehearsal-advice", message }));
      terminal.print({ markdown, warnings } satisfies Results["rundoc"], markdown);
    });
}
