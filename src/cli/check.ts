import { Refusal } from "../errors.js";
import { mayCreateScratch } from "../features/rehearsal/scratch.js";
import { checkThoroughly } from "../migration/check.js";
import { Migration } from "../migration/migration.js";
import { withMigration } from "../migration/opening/open.js";
import { countLeftBehind, summarize } from "../migration/summary.js";
import { counted } from "../plan/quantities.js";
import { describeDisk } from "../preflight/disk.js";
import { blockersOf } from "../report/finding.js";
import { readHistory, isRecentlyRehearsed } from "../report/history.js";
import { paragraphs, findingLines } from "../report/text.js";
import { leftBehindLine, standing, startingLines } from "./standing.js";
import { Terminal } from "./terminal.js";

export function addCheck(terminal: Terminal): void {
  terminal
    .command(
      "check",
      "List every blocker and warning, each with its fix. Changes nothing.",
      "rcdml check --source postgres://old-host/shop --target postgres://new-host/shop",
    )
    .action(async () => {
      const { findings, disk, left, onward } = await withMigration(
        terminal.invocation(),
        { exclusive: false },
        async (migration) => ({
          ...(await checkThoroughly(migration)),
          left: await countLeftBehind(migration.source, migration.scope.selection),
          onward: await findOnward(migration, terminal),
        }),
      );
      const blockers = blockersOf(findings);
      const warnings = findings.filter((finding) => !blockers.includes(finding));
      const ok = blockers.length === 0;
      terminal.print(
        { ok, blockers, warnings, disk, ...left },
        paragraphs(
          findingLines([...blockers, ...warnings]),
          disk && describeDisk(disk),
          leftBehindLine(left),
          ok && `Nothing stands in the way.\n${onward}`,
        ),
      );
      if (!ok)
        throw new Refusal(
          "blockers",
          `Found ${counted(blockers.length, "blocker")}. Nothing was changed. Apply each fix, then run: ${terminal.typed("rcdml check")}`,
        );
    });
}

/** A move that has not begun is rehearsed first, unless that was done in the last week. */
async function findOnward(migration: Migration, terminal: Terminal): Promise<string> {
  if (migration.stored ?? migration.notes) return standing(await summarize(migration), terminal);
  const runs = readHistory(terminal.historyFile, terminal.emit).filter(({ name }) => name === migration.scope.name);
  if (isRecentlyRehearsed(runs, new Date())) return startingLines(terminal);
  if (await mayCreateScratch(migration.target)) return terminal.next("rcdml rehearse");
  const rehearsal = terminal.typed("rcdml rehearse --scratch NAME");
  return `This role may not create a database to rehearse in. To rehearse, give it an empty one: ${rehearsal}\n${startingLines(terminal)}`;
}
