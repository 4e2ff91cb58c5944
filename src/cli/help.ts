import { Help } from "commander";
import { UsageError } from "../errors.js";
import type { Terminal } from "./terminal.js";

/** It fits a screen of 24 lines. */
const BRIEF = `Usage: rcdml [options] COMMAND

Moves a live PostgreSQL database to another server.

An ordinary move, in its order:
  prepare    Make the target's database, roles and extensions.
  check      List whatever stands in the way, with each fix.
  rehearse   Do it all into a scratch database, and time it.
  run        Copy, compare and cut over. --follow stops short of that.
  cutover    Freeze writes, merge the last of them, and switch.
  status     Show where the move stands, and what is next.
  cleanup    Afterwards, remove the state.
  abort      Give up, before the cutover.
  rollback   Return to the source, after it.

  --source URL   The database to move (or RCDML_SOURCE, or the plan).
  --target URL   Where it goes (or RCDML_TARGET, or the plan).
  --plan FILE    The plan, by default rcdml.yaml. rcdml init writes one.
  --yes          Do not ask before a freeze or a removal.

For a command's flags: rcdml help COMMAND. For all the rest: rcdml help --all
`;

export function addHelp({ program }: Terminal): void {
  program.helpCommand(false).helpInformation = () => BRIEF;
  program
    .command("help")
    .description("Show the usual commands, or one command's flags.")
    .argument("[command]")
    .option("--all", "list every command and option")
    .action((name: string | undefined, { all = false }: { all?: boolean }) => {
      const command = name === undefined ? program : program.commands.find((each) => each.name() === name);
      if (!command) throw new UsageError("usage", "There is no such command.", "See: rcdml help --all");
      if (command !== program || !all) return command.outputHelp();
      const help = Object.assign(new Help(), program.configureHelp(), { helpWidth: process.stdout.columns || 80 });
      process.stdout.write(help.formatHelp(program, help));
    });
}
