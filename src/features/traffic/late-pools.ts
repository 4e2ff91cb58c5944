import { changingMovedNotices, POOL_NAME } from "../../freeze/moved-notices.js";
import type { Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { say, SOURCE, TARGET } from "../../words.js";

const HAS_POOL = `
  select exists (select from pg_stat_activity where datname = current_database() and application_name = '${POOL_NAME}')`;

/** Whether the application uses SwitchingPool. The others get no notices, since those stay for good. */
export async function findsPool({ source, target, tenant }: Sides & Using<"tenant">): Promise<boolean> {
  if (tenant) return false;
  const look = (side: Connection): Promise<boolean> => side.planned(HAS_POOL, (name) => side.value(`execute ${name}`));
  return (await Promise.all([source, target].map(look))).includes(true);
}

/** After Go Live, and the other way round after a rollback. */
export async function leaveMovedNotices({
  source,
  target,
  record: { id, name },
  emit,
}: Sides & Using<"record" | "emit">): Promise<void> {
  try {
    await Promise.all([
      target.run(changingMovedNotices(["away", "here"], name, { kind: "here", id })),
      source.run(changingMovedNotices(["away", "here"], name, { kind: "away", id })),
    ]);
  } catch (error) {
    if (!hasCode(error, SQLSTATE.insufficientPrivilege)) throw error;
    const message = say`This role does not own both databases, so a SwitchingPool that starts later finds the ${TARGET} only while the ${SOURCE} is up and sealed. Give the application the ${TARGET} alone before you unseal the ${SOURCE} or switch it off.`;
    emit({ type: "warning", code: "late-pools", message });
  }
}

/** An earlier migration's would send a pool the wrong way. */
export async function clearTargetsMovedNotice(migration: Using<"target" | "stored" | "hasFinished">): Promise<void> {
  const { stored, target } = migration;
  if (stored && !stored.back && !migration.hasFinished("bulk-copy"))
    await target.run(changingMovedNotices(["away", "here"], stored.name));
}
