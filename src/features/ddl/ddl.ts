import type { SchemaChanges } from "../../migration/features.js";
import { mergeWaiting } from "../../migration/syncing/catch-up.js";
import { follow } from "./follow.js";
import { mendKeys } from "./keys.js";
import { level } from "./levelling.js";
import { followParts } from "./parts.js";
import { track } from "./tracking.js";

export const SCHEMA_CHANGES: SchemaChanges = {
  follow(migration, again) {
    if (migration.tenant) return mergeWaiting(migration);
    return migration.followsSchema ? follow(migration, again) : followParts(migration);
  },
  mendKeys,
  level,
  track,
};
