import type { Entry } from "../copy/definitions/archive.js";
import { ServerError } from "../postgres/connect/sqlstate.js";
import { type Finding, warning } from "../report/finding.js";
import { say } from "../words.js";
import type { Kind, Versions } from "./kind.js";
import { BOUND_CURSORS } from "./kinds/bound-cursors.js";
import { CATALOG_EDITS } from "./kinds/catalog-edits.js";
import { CHANGED_FUNCTIONS } from "./kinds/changed-functions.js";
import { CHARACTER_CLASSES } from "./kinds/character-classes.js";
import { CRON_ELSEWHERE } from "./kinds/cron-elsewhere.js";
import { DEFERRED_TRIGGERS } from "./kinds/deferred-triggers.js";
import { EXTENSION_EDITS } from "./kinds/extension-edits.js";
import { EXTRACT_NUMERIC } from "./kinds/extract-numeric.js";
import { FOREIGN_VIEWS } from "./kinds/foreign-views.js";
import { FUNCTION_BODIES } from "./kinds/function-bodies.js";
import { HASH_PARTITIONS } from "./kinds/hash-partitions.js";
import { INTEGER_KEYS } from "./kinds/integer-keys.js";
import { NO_MAINTAIN, OWNERS_MAINTAIN } from "./kinds/maintain.js";
import { MAINTENANCE_PATH } from "./kinds/maintenance-path.js";
import { MD5_PASSWORDS } from "./kinds/md5-passwords.js";
import { NO_MULTIRANGES } from "./kinds/multiranges.js";
import { PENDING_DETACH } from "./kinds/pending-detach.js";
import { PUBLIC_SCHEMA } from "./kinds/public-schema.js";
import { REMOVED_NAMES } from "./kinds/removed-names.js";
import { ROLE_ADMINS } from "./kinds/role-admins.js";
import { SERVER_SETTINGS } from "./kinds/server-settings.js";
import { SETTING_NAMES } from "./kinds/setting-names.js";
import { STORED_STEMS } from "./kinds/stored-stems.js";
import { STRING_ESCAPES } from "./kinds/string-escapes.js";
import { TEXT_PARTITIONS } from "./kinds/text-partitions.js";
import { TRANSACTION_IDS } from "./kinds/transaction-ids.js";
import { UNLOGGED_PARENTS } from "./kinds/unlogged-parents.js";
import { ZONE_NAMES } from "./kinds/zone-names.js";
import type { Scene } from "./scene.js";

export const KINDS: Kind[] = [
  TRANSACTION_IDS,
  MD5_PASSWORDS,
  CRON_ELSEWHERE,
  CATALOG_EDITS,
  EXTENSION_EDITS,
  FUNCTION_BODIES,
  REMOVED_NAMES,
  CHANGED_FUNCTIONS,
  EXTRACT_NUMERIC,
  SETTING_NAMES,
  BOUND_CURSORS,
  DEFERRED_TRIGGERS,
  STRING_ESCAPES,
  MAINTENANCE_PATH,
  OWNERS_MAINTAIN,
  NO_MAINTAIN,
  NO_MULTIRANGES,
  PUBLIC_SCHEMA,
  ROLE_ADMINS,
  SERVER_SETTINGS,
  CHARACTER_CLASSES,
  ZONE_NAMES,
  STORED_STEMS,
  HASH_PARTITIONS,
  TEXT_PARTITIONS,
  PENDING_DETACH,
  UNLOGGED_PARENTS,
  FOREIGN_VIEWS,
  INTEGER_KEYS,
];

/** What will be different on the target. A look that a server refuses stops nothing. */
export async function findChanges(scene: Scene, kinds: Kind[], { inTransaction = false } = {}): Promise<Finding[]> {
  const findings: Finding[] = [];
  if (inTransaction) await scene.target.run("savepoint look");
  for (const kind of kinds.filter((each) => each.applies(scene.versions))) {
    try {
      findings.push(...((await kind.find?.(scene)) ?? []));
    } catch (error) {
      if (!(error instanceof ServerError)) throw error;
      if (inTransaction) await scene.target.run("rollback to look");
      const problem = say`One look for what the move will change has failed, since ${error.problem}.`;
      findings.push(warning("untried", problem, "Try the application on a copy: rcdml rehearse --keep"));
    }
  }
  return findings;
}

/** A dump's entries, as the target's version needs them. */
export function mended(entries: Entry[], versions: Versions): Entry[] {
  const kinds = KINDS.filter((kind) => kind.applies(versions));
  return entries.map((entry) => kinds.reduce((each, kind) => ({ ...each, sql: kind.mend?.(each) ?? each.sql }), entry));
}
