import { refusal } from "../errors.js";
import { beginAdoption } from "../features/adoption/begin.js";
import type { Migration } from "../migration/migration.js";
import { bulkCopy } from "../phases/bulk-copy.js";
import { rcdml, say } from "../words.js";

/** Takes up a copy that was made after `reserve`, in place of Bulk Copy. */
export async function adopt(migration: Migration): Promise<void> {
  await beginAdoption(migration);
  if (!migration.record.selection.adopted)
    throw refusal(
      "out-of-order",
      "This migration copies the rows itself, and was not begun with rcdml reserve.",
      say`To go on with it: ${rcdml("run")}`,
    );
  await bulkCopy(migration);
}
