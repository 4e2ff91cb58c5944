import { mayCreateScratch } from "../features/rehearsal/scratch.js";
import { check } from "../library/commands/preparing.js";
import type { TenantTable } from "../migration/features.js";
import type { Migration } from "../migration/migration.js";
import { summarize } from "../migration/summary.js";
import { describeDisk } from "../preflight/disk.js";
import { isRecentlyRehearsed, readHistory } from "../report/history.js";
import { findingLines, paragraphs, printable } from "../report/text.js";
import { leftBehindLine, standing, startingLines } from "./standing.js";
import type { Terminal } from "./terminal.js";

export function addCheck(terminal: Terminal): void {
  terminal
    .command(
      "check",
      "List every blocker and warning, each with its fix. Changes nothing.",
      "rcdml check --source postgres://old-host/shop --target postgres://new-host/shop",
    )
    .action(async () => {
      const { result, failure, onward, overview } = await check(terminal, (migration) =>
        findOnward(migration, terminal),
      );
      const { ok, blockers, warnings, disk, tenant = [] } = result;
      terminal.print(
        result,
        paragraphs(
          overview.join("\n"),
          describeClasses(tenant),
          findingLines([...blockers, ...warnings]),
          disk && describeDisk(disk),
          leftBehindLine(result),
          ok && `Nothing stands in the way.\n${onward}`,
        ),
      );
      if (failure) throw failure;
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

const CLASSES = {
  tenant: "The tenant's rows:",
  shared: "Shared tables, with the rows that the tenant refers to:",
  excluded: "Left alone:",
  unclassed: "In no class:",
};

function describeClasses(tables: TenantTable[]): string {
  const sections = Object.entries(CLASSES).map(([kind, heading]) => {
    const lines = tables
      .filter((table) => table.class === kind)
      .map(
        ({ name, by, rows }) =>
          `${(rows?.toLocaleString("en-US") ?? "").padStart(11)}  ${name}${by.length > 0 ? `, by ${by.join(" or ")}` : ""}`,
      );
    return lines.length > 0 && printable([heading, ...lines].join("\n"));
  });
  return paragraphs(...sections);
}
