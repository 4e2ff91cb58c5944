import { execFileSync } from "node:child_process";
import { rmSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { sharedFolder } from "../src/postgres/programs/throwaway.js";

/** A folder that stands in for a server's programs, and starts it with `slow-disk.c` preloaded. */
export class SlowDisk {
  readonly programs = sharedFolder("rcdml-disk-");
  private readonly flag = join(this.programs, "slow");

  constructor(real: string) {
    const library = join(this.programs, "slow-disk.so");
    execFileSync("cc", [
      "-O2",
      "-shared",
      "-fPIC",
      "-o",
      library,
      fileURLToPath(new URL("slow-disk.c", import.meta.url)),
    ]);
    symlinkSync(join(real, "initdb"), join(this.programs, "initdb"));
    const script = `#!/bin/sh\nLD_PRELOAD='${library}' SLOW_DISK='${this.flag}' exec '${real}/pg_ctl' "$@"\n`;
    writeFileSync(join(this.programs, "pg_ctl"), script, { mode: 0o755 });
  }

  /** The sessions that begin during the work have the slow disk. */
  async during<Result>(work: () => Promise<Result>) {
    writeFileSync(this.flag, "");
    return work().finally(() => rmSync(this.flag));
  }

  remove() {
    rmSync(this.programs, { recursive: true, force: true });
  }
}
