import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, fstatSync, mkdtempSync, openSync, readSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { asError, Failure } from "../../errors.js";
import type { Address } from "../../postgres/connect/address.js";

const OUTPUT_KEPT = 2000;

/** Runs the operator's command, and returns the end of what it printed. */
export async function runSwitchCommand(command: string, folder: string, to: Address, back: boolean): Promise<string> {
  // A file, not a pipe: what the command leaves running must neither hold rcdml's streams nor die of a closed one.
  const scratch = mkdtempSync(join(tmpdir(), "rcdml-switch-"));
  const output = openSync(join(scratch, "output"), "w+");
  try {
    const env = {
      ...process.env,
      RCDML_DIRECTION: back ? "back" : "forward",
      RCDML_HOST: to.host,
      RCDML_PORT: to.port,
      RCDML_DATABASE: to.dbname,
    };
    const child = spawn("sh", ["-c", command], { cwd: folder, env, stdio: ["ignore", output, output] });
    const [code, signal] = (await once(child, "exit").catch((error: unknown) => [null, asError(error).message])) as [
      number | null,
      string,
    ];
    const tail = Buffer.alloc(OUTPUT_KEPT);
    const length = readSync(output, tail, 0, OUTPUT_KEPT, Math.max(0, fstatSync(output).size - OUTPUT_KEPT));
    const said = tail.toString("utf8", 0, length).trim();
    if (code === 0) return said;
    throw new Failure(
      `switch.command failed (${code === null ? signal : `exit ${code}`})${said ? `: ${said}` : "."}\n` +
        `The target has every row and takes writes; the source is sealed and takes none. ` +
        `Point the application at the target by hand, or repeat only the switch with: rcdml go-live`,
    );
  } finally {
    closeSync(output);
    rmSync(scratch, { recursive: true, force: true });
  }
}
