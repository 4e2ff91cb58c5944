import { closeSync, mkdirSync, openSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { asError, UsageError } from "../errors.js";
import type { Write } from "../postgres/driver/copy-in.js";

function writing<Result>(file: string, flag: string, work: () => Result): Result {
  try {
    mkdirSync(dirname(file), { recursive: true });
    return work();
  } catch (error) {
    throw new UsageError("file", `Cannot write ${file}: ${asError(error).message}. Name another with ${flag}.`);
  }
}

/** Writes a file that `flag` names, and makes its folder. */
export function writeOutput(file: string, text: string, flag: string): void {
  writing(file, flag, () => writeFileSync(file, text));
}

/** The same, for more than fits in memory. */
export async function streamOutput(
  file: string,
  flag: string,
  produce: (write: Write) => Promise<void>,
): Promise<void> {
  const descriptor = writing(file, flag, () => openSync(file, "w"));
  const append = (pieces: Buffer[]): void =>
    writing(file, flag, () => writeFileSync(descriptor, Buffer.concat(pieces)));
  await produce((pieces) => Promise.resolve(pieces).then(append)).finally(() => closeSync(descriptor));
}
