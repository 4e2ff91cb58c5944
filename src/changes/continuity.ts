import { ConnectionLost, refusal } from "../errors.js";
import { commitMarker, readMarker } from "../freeze/freeze-state.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Servers, Sides } from "../postgres/connect/workers.js";
import { endHolder, LOCK } from "../postgres/locks/advisory.js";
import { HOME, STAGING } from "../postgres/sql/home.js";
import { formatLsn, later, type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import { readSlot } from "../postgres/wal/slots.js";
import { isStandby, readTimeline } from "../postgres/wal/timeline.js";
import { blocker, type Finding } from "../report/finding.js";
import { readUnevenPieces } from "../state/pieces.js";
import { type Life, type MigrationRecord, updateRecord } from "../state/record.js";
import { readStagingPosition } from "../state/staging.js";
import { rcdml, say, SOURCE, TARGET, type Text } from "../words.js";

/** What a source that has been restarted, or replaced by a copy of itself, turns out to be. */
type Verdict = { lost: Text } | Proof;

interface Proof {
  life: Life;
  /** It is the same server up to here. */
  provenTo: Lsn;
}

/**
 * A standby or a restored backup has the same identity as its original, and reuses the log positions that it never got.
 * So a source that has not been running without a break has to show that it has all that the target took from it.
 */
async function judgeSource({ source, target }: Sides, servers: Servers, record: MigrationRecord): Promise<Verdict> {
  const { started } = servers.source;
  const known = record.sourceLife;
  if (await isStandby(source))
    throw new ConnectionLost("wrong-server", say`The ${SOURCE} is a standby now.`, "Give the address of the primary.");

  // Whatever is staged has been on the source's disk, and so comes before the end that is read after it.
  const { lsn: staged } = await readStagingPosition(target);
  const merged = await target.value<Lsn>(
    `select greatest(merged_lsn, schema_lsn, (select max(position) from ${HOME}.tables)) from ${HOME}.migration`,
  );
  const inRows = (await readUnevenPieces(target)).reduce((most, { lsn }) => later(most, lsn), merged);
  const timeline = await readTimeline(servers.source);
  const life = { started, timeline: timeline.id };
  if (!known) return { life, provenTo: staged };

  const confirmed = (await readSlot(source, record.name))?.confirmed ?? staged;
  const marker = await readMarker(source);
  const end = await source.value<Lsn>("select pg_current_wal_flush_lsn()");
  const fork = timeline.id === known.timeline ? undefined : (timeline.forks.get(known.timeline) ?? 0n);
  const needed = later(staged, inRows);
  const provenTo = later(marker, confirmed);
  if (fork !== undefined && fork < needed)
    return {
      lost: say`its timeline ${timeline.id} left timeline ${known.timeline} at ${formatLsn(fork)}, and the ${TARGET} has changes up to ${formatLsn(needed)}`,
    };
  if (end < needed)
    return { lost: say`its log ends at ${formatLsn(end)}, and the ${TARGET} has changes up to ${formatLsn(needed)}` };
  if (provenTo < inRows) return { lost: `it lacks the marker that rcdml committed at ${formatLsn(inRows)}` };
  return { life, provenTo };
}

function isUnbroken(servers: Servers, { format, sourceLife }: MigrationRecord): boolean {
  return format < 2 || sourceLife?.started === servers.source.started;
}

function lostChanges(evidence: Text): Finding {
  return blocker(
    "source-replaced",
    say`The ${SOURCE} has been replaced by an older copy of itself, in a failover or a restore: ${evidence}. So the ${TARGET} has changes that the ${SOURCE} has lost.`,
    say`If the earlier server can still be reached, give its address. If not, save what you need from the ${TARGET}. Then, to make the ${TARGET} equal to this source, run: ${rcdml("repair")}`,
  );
}

/**
 * No marker may be committed, and nothing staged, before this. Changes that were staged after the last proof are read from
 * the slot again, in case this server has others in their place.
 */
export async function acceptSource(servers: Servers, record: MigrationRecord): Promise<void> {
  if (isUnbroken(servers, record)) return;
  // The command's own connections may be in the middle of a transaction.
  await servers.source.withConnection("continuity", (source) =>
    servers.target.withConnection("continuity", async (target) => {
      const verdict = await judgeSource({ source, target }, servers, record);
      if ("lost" in verdict) {
        const { code, problem, fix } = lostChanges(verdict.lost);
        throw refusal(code, problem, fix);
      }
      if (record.sourceLife) {
        // Whoever stages now is still reading from the earlier server.
        while (!(await target.transaction(() => rewindStaging(target, verdict)))) await endHolder(target, LOCK.staging);
      } else {
        await commitMarker(source);
        await updateRecord(target, { sourceLife: verdict.life });
      }
      record.sourceLife = verdict.life;
    }),
  );
}

/** Returns false if another process is staging. */
async function rewindStaging(target: Connection, { life, provenTo }: Proof): Promise<boolean> {
  if (await target.value<boolean>(`select source_life = $1 from ${HOME}.migration`, [life])) return true;
  if (!(await target.value<boolean>(`select pg_try_advisory_xact_lock(${LOCK.staging})`))) return false;
  await target.run(`
    delete from ${STAGING}.changes where lsn >= ${lsnLiteral(provenTo)};
    update ${STAGING}.position set lsn = least(lsn, ${lsnLiteral(provenTo)})`);
  await updateRecord(target, { sourceLife: life });
  return true;
}

export async function findLostChanges(
  sides: Sides,
  servers: Servers,
  record: MigrationRecord,
): Promise<Finding | undefined> {
  const verdict = isUnbroken(servers, record) ? undefined : await judgeSource(sides, servers, record);
  return verdict && "lost" in verdict ? lostChanges(verdict.lost) : undefined;
}
