import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { inject, test } from "vitest";
import { findPgDump } from "../../src/postgres/programs/pg-dump.js";
import { describeProgram } from "../../src/postgres/programs/programs.js";
import { MAJORS, programsOf } from "./installed.js";

const usual = await describeProgram(join(inject("anyServer"), "postgres"));
const needed = Math.max(15, usual.major);
const found = await findPgDump(needed);
export const pgDump = found && found.major >= needed ? found : undefined;

/** The oldest that can read a server of that version. */
export function pgDumpFor(major: number) {
  if (pgDump && pgDump.major >= major) return pgDump.path;
  const folders = MAJORS.filter((version) => version >= Math.max(15, major)).flatMap((each) => programsOf(each) ?? []);
  return folders.map((folder) => join(folder, "pg_dump")).find(existsSync);
}

export function findProgram(name: string) {
  const folders = [...(process.env.PATH ?? "").split(delimiter), "/usr/sbin"];
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

/** `test`, or one that is skipped with the missing package in its name. CI installs them all, so there it fails. */
export function needing(debianPackage: string, present: unknown) {
  if (!present && process.env.CI) throw new Error(`${debianPackage} is not installed`);
  return (name: string, body: () => Promise<void>, timeout?: number) =>
    present ? test(name, body, timeout) : test.skip(`${name} (needs ${debianPackage})`, body);
}

export const cloneTest = needing("postgresql-client-15", pgDump);
