import { Refusal } from "../errors.js";
import { checkThoroughly } from "../migration/check.js";
import { withMigration } from "../migration/open.js";
import { counted } from "../plan/quantities.js";
import { describeDisk } from "../preflight/disk.js";
import { blockersOf } from "../report/finding.js";
import { findingLines, paragraphs } from "../report/text.js";
import type { Terminal } from "./terminal.js";

export function addCheck(terminal: Terminal): void {
  terminal
    .command(
      "check",
      "List every blocker and warning, each with its fix. Changes nothing.",
      "rcdml check --source postgres://old-host/shop --target postgres://new-host/shop",
    )
    .action(async () => {
      const { findings, disk } = await withMigration(terminal.invocation(), { exclusive: false }, checkThoroughly);
      const blockers = blockersOf(findings);
      const warnings = findings.filter((finding) => !blockers.includes(finding));
      const ok = blockers.length === 0;
      terminal.print(
        { ok, blockers, warnings, disk },
        paragraphs(
          findingLines([...blockers, ...warnings]),
          disk && describeDisk(disk),
          ok && "Nothing stands in the way.\nNext: rcdml run",
        ),
      );
      if (!ok)
        throw new Refusal(
          `Found ${counted(blockers.length, "blocker")}. Nothing was changed. Fix that, then run: rcdml check`,
        );
    });
}
