import { repair, type RepairResult } from "../features/repair/repair.js";
import { inEitherDirection } from "../features/rollback/mirror.js";
import { withMigration } from "../migration/open.js";
import { summarize } from "../migration/summary.js";
import { counted, listed } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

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
      const invocation = { ...terminal.recorded(), repairs: true };
      const result: RepairResult = { newSlot: null, repaired: [], copied: [] };
      const forward = await inEitherDirection(invocation, { monitored: true, exclusive: true }, async (migration) => {
        await repair(migration, names, result);
        return migration.command.isRollback ? undefined : summarize(migration);
      });
      const summary = forward ?? (await withMigration(invocation, { exclusive: false }, summarize));
      terminal.conclude(
        { ...summary, ...result },
        paragraphs(describe(result, forward ? "target" : "old source"), standing(summary, terminal)),
      );
    });
}

function describe({ newSlot, repaired, copied }: RepairResult, side: string): string {
  const done = { missing: "added", extra: "removed", different: "replaced" };
  const lines = [
    ...repaired.flatMap(({ name, added, removed, replaced, differences }) => [
      `${name}: ${counted(added, "row")} added, ${removed.toLocaleString("en-US")} removed, ${replaced.toLocaleString("en-US")} replaced.`,
      ...differences.slice(0, repaired.length > 3 ? 0 : 10).map(({ key, problem }) => `  ${key} ${done[problem]}`),
    ]),
    ...(copied.length > 0 ? [`Copied again whole: ${listed(copied, 20)}.`] : []),
  ];
  return paragraphs(
    newSlot !== null && "A new slot was made.",
    lines.length > 0 ? `Changed on the ${side}:\n${lines.join("\n")}` : "No row differed.",
  );
}
