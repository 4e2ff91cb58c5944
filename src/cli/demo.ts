import { counted, formatDuration } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { demo } from "../workflows/demo/demo.js";
import type { Results } from "./results.js";
import { runReport } from "./run.js";
import type { Terminal } from "./terminal.js";

export function addDemo(terminal: Terminal): void {
  terminal
    .command("demo", "Move a sample shop under load, between throwaway servers.", "rcdml demo")
    .action(async () => {
      terminal.prefersText = true;
      const result = await demo(terminal.emit, terminal.signal);
      const ending = `The shop took ${counted(result.purchases, "purchase")} during the move, and the target has each one.\nNone failed, and the slowest took ${formatDuration(result.longestPurchaseMs)}.\nBoth servers are gone again.`;
      terminal.print({ ...result, next: null } satisfies Results["demo"], paragraphs(runReport(result), ending));
    });
}
