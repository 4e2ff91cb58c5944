import { access, constants, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { asError } from "../../errors.js";
import { blocker, type Finding, those } from "../../report/finding.js";
import { extractedFiles } from "./manifest.js";

/** The folder itself may be still to be made. */
async function requireWritable(folder: string): Promise<void> {
  const exists = await stat(folder).then(Boolean, () => false);
  await (exists ? access(folder, constants.W_OK | constants.X_OK) : requireWritable(dirname(folder)));
}

export async function checkExtract(folder: string | undefined): Promise<Finding[]> {
  if (folder === undefined) return [];
  try {
    await requireWritable(folder);
    return those(
      (await extractedFiles(folder)).length > 0 &&
        blocker(
          "extract",
          `${folder} holds the extract of another migration.`,
          "Empty that folder, or name another with extract.",
        ),
    );
  } catch (error) {
    return [
      blocker(
        "extract",
        `The extract cannot be written to ${folder}: ${asError(error).message}.`,
        "Name a folder that this user may write to, on storage that every worker can reach.",
      ),
    ];
  }
}
