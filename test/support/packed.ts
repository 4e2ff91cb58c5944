import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll } from "vitest";

const run = promisify(execFile);

/** Makes the tarball of `npm pack` under `folder`. It is packed from a copy with no scripts, since npm would build again under the other tests. */
export async function pack(folder: string) {
  const copy = join(folder, "copy");
  for (const name of ["bin", "dist", "docs", "runbooks"]) cpSync(name, join(copy, name), { recursive: true });
  const manifest = JSON.parse(readFileSync("package.json", "utf8"));
  writeFileSync(join(copy, "package.json"), JSON.stringify({ ...manifest, scripts: {} }));
  const { stdout } = await run("npm", ["pack", "--silent", "--offline"], { cwd: copy });
  return join(copy, stdout.trim());
}

/** Gives a test file the folder of an application that has the tarball of `npm pack` installed, and beside it only `packages`. */
export function usePackedInstall(packages: string[]) {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-app-"));
  beforeAll(async () => {
    const installed = join(folder, "node_modules/rcdml");
    for (const each of [installed, join(folder, "node_modules/@types")]) mkdirSync(each, { recursive: true });
    await run("tar", ["-xzf", await pack(folder), "--strip-components=1", "-C", installed]);
    for (const name of packages) symlinkSync(resolve("node_modules", name), join(folder, "node_modules", name));
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
