import { type Command, Option } from "commander";

export function switchByHandFlag(): Option {
  return new Option("--switch-by-hand", "go on without the switch that an earlier plan had");
}

/** The flags of every command that freezes. */
export function addCutoverFlags(command: Command): Command {
  return command
    .option("--no-verify", "freeze without comparing the two sides; the result says so")
    .addOption(switchByHandFlag());
}
