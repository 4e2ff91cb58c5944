import { writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { Refusal, Failure, asError } from "../errors.js";
import { planJsonSchema } from "../plan/json-schema.js";
import { PLAN_TEMPLATE, SCHEMA_FILE } from "../plan/template.js";
import type { Results } from "./results.js";
import { Terminal } from "./terminal.js";

export function addInit(terminal: Terminal): void {
  terminal
    .command(
      "init",
      "Write a commented rcdml.yaml, and its schema for editors.",
      "rcdml init",
      "rcdml init --plan shop.yaml",
    )
    .action(() => {
      const file = terminal.planFile;
      if (!writeNew(file, PLAN_TEMPLATE))
        throw new Refusal(
          "file",
          `${file} is already there, and was left as it is. Edit it, or name another with --plan.`,
        );
      const schema = join(dirname(file), SCHEMA_FILE);
      const beside = writeNew(schema, `${JSON.stringify(planJsonSchema(), null, 2)}\n`)
        ? `, and ${schema} for your editor`
        : "";
      terminal.print(
        { file } satisfies Results["init"],
        `Wrote ${file}${beside}.\nIt reads the two addresses from SOURCE_URL and TARGET_URL.\nIf the target database does not exist yet, first run: ${terminal.typed("rcdml prepare")}\n${terminal.next("rcdml check")}`,
      );
    });
}

/** Says whether it was written. A file that is there already is left alone. */
function writeNew(file: string, text: string): boolean {
  try {
    writeFileSync(file, text, { flag: "wx" });
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EEXIST") return false;
    throw new Failure("file", `Cannot write ${file}: ${asError(error).message}. Name another with --plan.`);
  }
}
