import { inEitherDirection } from "../features/rollback/reverse.js";
import { withMigration } from "../migration/opening/open.js";
import { summarize } from "../migration/summary.js";
import { counted, listed } from "../plan/quantities.js";
import { paragraphs } from "../report/text.js";
import { describeDifferences, differenceOf, type Verification } from "../verify/result.js";
import { joined, render } from "../words.js";
import { verifyBesideOthers } from "../workflows/verify.js";
import { standing } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addVerify(terminal: Terminal): void {
  terminal
    .command("verify", "Compare full counts and checksums, under live writes too.", "rcdml verify")
    .option("--afresh", "also compare what an unfinished verify, or one before a redo, has found equal")
    .action(async ({ afresh = false }: { afresh?: boolean }) => {
      const invocation = terminal.recorded();
      const { found, forward } = await inEitherDirection(
        invocation,
        { monitored: true, exclusive: false },
        async (migration) => ({
          found: await verifyBesideOthers(migration, { afresh }),
          forward: migration.command.isRollback ? undefined : await summarize(migration),
        }),
      );
      const summary = found.equal && (forward ?? (await withMigration(invocation, { exclusive: false }, summarize)));
      terminal.print(found, paragraphs(describe(found), summary && standing(summary, terminal)));
      if (!found.equal) throw differenceOf(found);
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
