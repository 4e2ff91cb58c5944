import { execFile } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll } from "vitest";

const run = promisify(execFile);

/** Gives a test file the folder of an application that has the tarball of `npm pack` installed, and beside it only `packages`. */
export function usePackedInstall(packages: string[]) {
  const folder = mkdtempSync(join(tmpdir(), "rcdml-app-"));
  beforeAll(async () => {
    // Packed from a copy with no scripts, since npm would build again under the other tests.
    const [copy, installed] = [join(folder, "copy"), join(folder, "node_modules/rcdml")];
    for (const name of ["bin", "dist", "docs", "runbooks"]) cpSync(name, join(copy, name), { recursive: true });
    const manifest = JSON.parse(readFileSync("package.json", "utf8"));
    writeFileSync(join(copy, "package.json"), JSON.stringify({ ...manifest, scripts: {} }));
    const { stdout } = await run("npm", ["pack", "--silent", "--offline"], { cwd: copy });
    for (const each of [installed, join(folder, "node_modules/@types")]) mkdirSync(each, { recursive: true });
    await run("tar", ["-xzf", join(copy, stdout.trim()), "--strip-components=1", "-C", installed]);
    for (const name of packages) symlinkSync(resolve("node_modules", name), join(folder, "node_modules", name));
  });
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}
