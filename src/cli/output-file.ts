import { mkdirSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { asError, UsageError } from "../errors.js";

/** Writes a file that `flag` names, and makes its folder. */
export function writeOutput(file: string, text: string, flag: string): void {
  try {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text);
  } catch (error) {
    throw new UsageError(`Cannot write ${file}: ${asError(error).message}. Name another with ${flag}.`);
  }
}
