import { writeFileSync } from "node:fs";
import { asError, Failure, Refusal } from "../errors.js";
import { DEFAULT_PLAN_FILE } from "../plan/load.js";
import { PLAN_TEMPLATE } from "../plan/template.js";
import type { Terminal } from "./terminal.js";

export function addInit(terminal: Terminal): void {
  terminal.command("init", "Write a commented rcdml.yaml.", "rcdml init", "rcdml init --plan shop.yaml").action(() => {
    const file = terminal.options.plan ?? DEFAULT_PLAN_FILE;
    try {
      writeFileSync(file, PLAN_TEMPLATE, { flag: "wx" });
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code === "EEXIST")
        throw new Refusal(`${file} is already there, and was left as it is. Edit it, or name another with --plan.`);
      throw new Failure(`Cannot write ${file}: ${asError(error).message}. Name another with --plan.`);
    }
    terminal.print({ file }, `Wrote ${file}. Set SOURCE_URL and TARGET_URL, or edit it.\nNext: rcdml check`);
  });
}
