import type { Preparation } from "../features/prepare/prepare.js";
import { prepare } from "../library/commands/preparing.js";
import { paragraphs } from "../report/text.js";
import { identifier } from "../postgres/sql/identifiers.js";
import type { Terminal } from "./terminal.js";

export function addPrepare(terminal: Terminal): void {
  terminal
    .command(
      "prepare",
      "Make the target's database, roles, settings and extensions.",
      "rcdml prepare --dry-run",
      "rcdml prepare",
    )
    .option("--dry-run", "print the SQL, without its secrets, and change nothing")
    .action(async ({ dryRun = false }: { dryRun?: boolean }) => {
      const { result } = await prepare(terminal, { dryRun });
      terminal[dryRun ? "printVerbatim" : "print"](
        result,
        describe(dryRun ? asOneScript(result) : result, dryRun, terminal),
      );
    });
}

/** With `databases`, psql must go to each in turn, and a role is made once. */
function asOneScript(all: Preparation): Preparation {
  const seen = new Set<string>();
  const statements = all.databases?.flatMap(({ database, statements }) => {
    const fresh = statements.filter((sql) => !(/^\w+ role /.test(sql) && seen.has(sql)));
    statements.forEach((sql) => seen.add(sql));
    const inside = fresh.findIndex((sql) => sql.startsWith("create database ")) + 1;
    return fresh.length > inside ? fresh.toSpliced(inside, 0, `\\connect ${identifier(database)}`) : fresh;
  });
  return { ...all, statements: statements ?? all.statements };
}

/** All but the statements is an SQL comment, so that a dry run can be given to psql. */
function describe(
  { statements, undone, differences, needPasswords }: Preparation,
  dryRun: boolean,
  terminal: Terminal,
): string {
  const comment = (heading: string, lines: string[] = []): string =>
    [heading, ...lines.map((line) => `  ${line}`)].join("\n").replace(/^/gm, dryRun ? "-- " : "");
  const done = statements.filter((sql) => !undone.some((step) => step.sql === sql));
  const outcome = undone.length > 0 ? "The rest is prepared." : "The target is prepared.";
  return paragraphs(
    done.join("\n"),
    undone.length > 0 &&
      comment(
        "The target refused these. If they are needed, have a role that may run them:",
        undone.flatMap(({ sql, reason }) => [sql, `  (${reason})`]),
      ),
    differences.length > 0 && comment("These differ, and are left as the target has them:", differences),
    needPasswords.length > 0 &&
      comment(
        "This role may not read passwords. Set one for each of these on the target, as with psql's \\password:",
        needPasswords,
      ),
    comment(
      dryRun
        ? `Nothing was changed.\n${terminal.next("rcdml prepare")}`
        : `${statements.length > 0 ? outcome : "There was nothing to do."}\n${terminal.next("rcdml check")}`,
    ),
  );
}
