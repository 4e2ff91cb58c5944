import { Argument, type Command, type Option } from "commander";
import type { Results } from "./results.js";
import { Terminal } from "./terminal.js";

interface Flag {
  name: string;
  about: string;
  /** What follows it: nothing, a file's name, anything, or one of a few words. */
  takes: "nothing" | "file" | "text" | string[];
}

interface Entry {
  name: string;
  about: string;
  flags: Flag[];
  /** What its argument may be, if that is one of a few words. */
  words: string[];
}

function flagsOf(options: readonly Option[]): Flag[] {
  return options.map(({ long = "", description, required, argChoices, flags }) => ({
    name: long,
    about: description,
    takes: required ? (argChoices ?? (flags.includes("<file>") ? "file" : "text")) : "nothing",
  }));
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

function bash(shared: Flag[], commands: Entry[]): string {
  const names = (flags: Flag[]): string[] => flags.map(({ name }) => name);
  const values = (within: string, flags: Flag[]): string[] =>
    flags.flatMap(({ name, takes }) => {
      if (takes === "nothing") return [];
      if (takes === "file") return `    ${within}:${name}) compopt -o default 2>/dev/null; return ;;`;
      return `    ${within}:${name}) ${takes === "text" ? "return" : `words=${quoted(takes.join(" "))}`} ;;`;
    });
  return `_rcdml() {
  local word command= words=
  COMPREPLY=()
  for word in "\${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    case $word in ${commands.map(({ name }) => name).join("|")}) command=$word; break ;; esac
  done
  case $command:\${COMP_WORDS[COMP_CWORD-1]} in
${[...values("*", shared), ...commands.flatMap(({ name, flags }) => values(name, flags))].join("\n")}
${commands.map(({ name, flags, words }) => `    ${name}:*) words=${quoted([...words, ...names([...flags, ...shared])].join(" "))} ;;`).join("\n")}
    *) words=${quoted([...commands.map(({ name }) => name), ...names(shared)].join(" "))} ;;
  esac
  COMPREPLY=($(compgen -W "$words" -- "\${COMP_WORDS[COMP_CWORD]}"))
}
complete -F _rcdml rcdml`;
}

function zsh(shared: Flag[], commands: Entry[]): string {
  const specs = (flags: Flag[]): string =>
    flags
      .map(({ name, about, takes }) => {
        const value = Array.isArray(takes)
          ? `: :(${takes.join(" ")})`
          : { nothing: "", file: ": :_files", text: ": : " }[takes];
        return quoted(`${name}[${about.replace(/[[\]:]/g, "\\$&")}]${value}`);
      })
      .join(" ");
  const argument = ({ words }: Entry): string => (words.length > 0 ? quoted(`1: :(${words.join(" ")})`) : "");
  return `#compdef rcdml
_rcdml() {
  local state line
  local -a shared=(${specs(shared)})
  local -a names=(${commands.map(({ name, about }) => quoted(`${name}:${about}`)).join(" ")})
  _arguments -C $shared '1: :->command' '*:: :->rest'
  [[ $state == command ]] && _describe command names
  [[ $state == rest ]] && case $words[1] in
${commands.map((entry) => `    ${entry.name}) _arguments $shared ${specs(entry.flags)} ${argument(entry)} ;;`).join("\n")}
  esac
}
if [[ $funcstack[1] == _rcdml ]]; then _rcdml "$@"; else compdef _rcdml rcdml; fi`;
}

function fish(shared: Flag[], commands: Entry[]): string {
  const flag = ({ name, about, takes }: Flag): string => {
    const value = Array.isArray(takes)
      ? ` -x -a ${quoted(takes.join(" "))}`
      : { nothing: "", file: " -r -F", text: " -x" }[takes];
    return `-l ${name.slice(2)}${value} -d ${quoted(about)}`;
  };
  const lines = commands.flatMap(({ name, about, flags, words }) => [
    `-n 'not __fish_seen_subcommand_from ${commands.map(({ name }) => name).join(" ")}' -a ${name} -d ${quoted(about)}`,
    ...[...flags.map(flag), ...(words.length > 0 ? [`-a ${quoted(words.join(" "))}`] : [])].map(
      (rest) => `-n '__fish_seen_subcommand_from ${name}' ${rest}`,
    ),
  ]);
  return ["-f", ...shared.map(flag), ...lines].map((line) => `complete -c rcdml ${line}`).join("\n");
}

const SHELLS = { bash, zsh, fish };

function entryOf(command: Command): Entry {
  return {
    name: command.name(),
    about: command.description(),
    flags: flagsOf(command.options),
    words: command.registeredArguments[0]?.argChoices ?? [],
  };
}

export function addCompletion(terminal: Terminal): void {
  terminal
    .command(
      "completion",
      "Print a script that completes commands and flags in your shell.",
      'rcdml completion bash > ~/.rcdml.bash && echo ". ~/.rcdml.bash" >> ~/.bashrc',
      "rcdml completion zsh > ~/.zfunc/_rcdml",
      "rcdml completion fish > ~/.config/fish/completions/rcdml.fish",
    )
    .addArgument(new Argument("<shell>").choices(Object.keys(SHELLS)))
    .action((shell: keyof typeof SHELLS) => {
      const { options, commands } = terminal.program;
      const help: Flag = { name: "--help", about: "show the command's flags and an example", takes: "nothing" };
      const script = SHELLS[shell]([...flagsOf(options), help], commands.map(entryOf));
      terminal.printVerbatim({ script } satisfies Results["completion"], script);
    });
}
