import { execFile } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";
import { promisify } from "node:util";

export interface Program {
  path: string;
  /** Zero if it cannot be run. */
  major: number;
}

export async function describeProgram(path: string): Promise<Program> {
  const { stdout } = await promisify(execFile)(path, ["--version"]).catch(() => ({ stdout: "" }));
  return { path, major: Number(/\(PostgreSQL\) (\d+)/.exec(stdout)?.[1] ?? 0) };
}

/** Each copy of one of PostgreSQL's programs: on the PATH, then where Debian and Red Hat keep each version, oldest first. */
export function findInstalled(name: string): string[] {
  const versioned = (root: string, entries: RegExp): string[] =>
    (existsSync(root) ? readdirSync(root) : [])
      .filter((entry) => entries.test(entry))
      .sort()
      .map((entry) => join(root, entry, "bin"));
  return [
    ...(process.env.PATH ?? "").split(delimiter).filter(Boolean),
    ...versioned("/usr/lib/postgresql", /^\d+$/),
    ...versioned("/usr", /^pgsql-\d+$/),
  ]
    .map((folder) => join(folder, process.platform === "win32" ? `${name}.exe` : name))
    .filter(existsSync);
}
