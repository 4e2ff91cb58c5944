import { execFile } from "node:child_process";
import { accessSync, closeSync, constants, existsSync, openSync, readSync, statSync } from "node:fs";
import { basename, resolve } from "node:path";
import { promisify } from "node:util";

const INTERPRETER = /^(sh|bash|dash|zsh|node|python[\d.]*|perl|ruby|\.)$/;
/** A word that the shell takes as it stands. */
const PLAIN = /^[\w./+@-]+$/;

/** Finds what it can of why a command would not even start, and runs none of it. */
export async function whyNotStart(command: string, folder: string): Promise<string | undefined> {
  const shell = (...words: string[]): Promise<boolean> =>
    promisify(execFile)("sh", words, { cwd: folder }).then(
      () => true,
      () => false,
    );
  const whyNotRun = async (name: string): Promise<string | undefined> => {
    if (!name.includes("/")) return (await shell("-c", 'command -v "$0"', name)) ? undefined : `${name} is not on PATH`;
    const path = resolve(folder, name);
    if (!existsSync(path)) return `${name} does not exist`;
    if (!isExecutable(path)) return `${name} is not executable`;
    const [, interpreter] = /^#! *(?:\/usr\/bin\/env +(?!-))?([^ \t\n]+)/.exec(firstBytes(path)) ?? [];
    if (interpreter?.endsWith("\r")) return `${name} has Windows line endings`;
    const problem = interpreter && resolve(folder, interpreter) !== path && (await whyNotRun(interpreter));
    return problem ? `${name} needs an interpreter, and ${problem}` : undefined;
  };

  if (!(await shell("-n", "-c", command))) return "sh finds a syntax error in it";
  // A command that sets its own PATH, or defines a function, cannot be judged from outside.
  if (/\bPATH=|\(\s*\)/.test(command)) return undefined;
  const [program = "", script = ""] = command
    .replace(/^(\w+=[^\s"'`$\\;]*[ \t]+)*(exec[ \t]+)?/, "")
    .split(/[ \t]+|(?=[;&|\n])/)
    .map((word) => word.replace(/^(["'])(.*)\1$/, "$2"));
  if (!PLAIN.test(program)) return undefined;
  const isScript = INTERPRETER.test(basename(program)) && PLAIN.test(script) && /^[^-].*\.\w+$/.test(script);
  return (
    (await whyNotRun(program)) ??
    (isScript && !existsSync(resolve(folder, script)) ? `${script} does not exist` : undefined)
  );
}

function isExecutable(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** Empty for a program that may be run and not read. */
function firstBytes(path: string): string {
  let file: number;
  try {
    file = openSync(path, "r");
  } catch {
    return "";
  }
  const bytes = Buffer.alloc(256);
  const length = readSync(file, bytes);
  closeSync(file);
  return bytes.toString("utf8", 0, length);
}
