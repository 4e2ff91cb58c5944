import { verify } from "../library/commands/comparing.js";
import { counted, listed } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { describeDifferences, type Verification } from "../verify/result.js";
import { joined, render } from "../words.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addVerify(terminal: Terminal): void {
  terminal
    .command("verify", "Compare full counts and checksums, under live writes too.", "rcdml verify")
    .option("--afresh", "also compare what an unfinished verify, or one before a redo, has found equal")
    .action(async (flags: { afresh?: boolean }) => {
      const { result, summary, failure } = await verify(terminal, flags);
      terminal.print(result, paragraphs(describe(result), summary && standing(summary, terminal)));
      if (failure) throw failure;
    });
}

function describe(found: Verification): string {
  const rows = found.tables.reduce((sum, { sourceRows }) => sum + sourceRows, 0);
  return paragraphs(
    found.equal
      ? `The target equals the source: ${counted(rows, "row")} in ${counted(found.tables.length, "table")}.`
      : render(joined(describeDifferences(found))),
    found.equal &&
      found.rules.length > 0 &&
      `Run afresh, the transforms give what is in ${listed(found.rules.map(({ name }) => name))}.`,
    found.earlier.length > 0 &&
      `Found equal earlier, and not read again: ${listed(found.earlier)}. To read all, run: rcdml verify --afresh`,
    found.skipped.length > 0 && `Not compared while writes go on, being unlogged: ${listed(found.skipped)}.`,
  );
}
