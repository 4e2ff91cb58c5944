import type { RepairResult } from "../features/repair/repair.js";
import { repair } from "../library/commands/comparing.js";
import { counted, listed } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

/** How many tables are named. `--json` has them all. */
const SHOWN = 20;

export function addRepair(terminal: Terminal): void {
  terminal
    .command(
      "repair",
      "Find the rows that differ and copy only those, with a new slot if the old one is lost.",
      "rcdml repair",
      "rcdml repair public.orders",
    )
    .argument("[table...]", "look only at these tables")
    .action(async (names: string[]) => {
      const { result, back } = await repair(terminal, { tables: names });
      const proved =
        names.length === 0 && !back && result.verified && "The target equals the source, which counts as a verify.";
      terminal.print(
        result,
        paragraphs(describe(result, back ? "old source" : "target", names), proved, standing(result, terminal)),
      );
    });
}

function describe(result: RepairResult, side: string, names: string[]): string {
  const { newSlot, finishedCopy, repaired, copied, skipped } = result;
  const done = { missing: "added", extra: "removed", different: "replaced" };
  const lines = [
    ...repaired
      .slice(0, SHOWN)
      .flatMap(({ name, added, removed, replaced, differences }) => [
        `${name}: ${counted(added, "row")} added, ${removed.toLocaleString("en-US")} removed, ${replaced.toLocaleString("en-US")} replaced.`,
        ...differences.slice(0, repaired.length > 3 ? 0 : 10).map(({ key, problem }) => `  ${key} ${done[problem]}`),
      ]),
    ...(repaired.length > SHOWN ? [`And ${counted(repaired.length - SHOWN, "more table")}.`] : []),
    ...(copied.length > 0 ? [`Copied whole: ${listed(copied, SHOWN)}.`] : []),
  ];
  const comparedAny = names.length === 0 || newSlot !== null || new Set(names).size > skipped.length;
  return paragraphs(
    newSlot !== null && "A new slot was made.",
    finishedCopy && "The copy was unfinished, and the rest of it has been made.",
    lines.length > 0
      ? `Changed on the ${side}:\n${lines.join("\n")}`
      : comparedAny && `No ${finishedCopy ? "other " : ""}row differed.`,
    skipped.length > 0 &&
      `Not compared or repaired, being unlogged: ${listed(skipped)}. Such a table is brought over only at the cutover, and then whole.`,
  );
}
