import { findAbsentStandby } from "../../changes/slot-health.js";
import { Busy, Failure } from "../../errors.js";
import type { Progress } from "../../events.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { readWaits } from "../../postgres/locks/activity.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { readSlot } from "../../postgres/wal/slots.js";
import { asEvent } from "../../report/finding.js";
import { Gauge } from "../../report/gauge.js";
import { readControls } from "../../state/controls.js";
import { readCopyProgress, readTaskKinds } from "../../state/progress.js";
import { readStagingPosition } from "../../state/staging.js";
import type { Migration, Using } from "../migration.js";
import { Heartbeat } from "./heartbeat.js";

const INTERVAL = 500;
/** The bar of a smaller lag would show nothing but noise. */
const SMALL_LAG = 1 << 20;

/** Reads a migration's progress from both servers, so that any host sees the same. */
export class ProgressReader {
  private readonly gauge = new Gauge();
  private mostLag = 0;

  constructor(private readonly migration: Using<"servers" | "stored" | "comparing">) {}

  async read(sides: Sides): Promise<Progress> {
    const { stored, comparing } = this.migration;
    const [source, target] = await Promise.all([readWaits(sides.source), readWaits(sides.target)]);
    const slot = stored && (await readSlot(sides.source, stored.name));
    const copying = stored?.phase === "replicate";
    if (!comparing) this.gauge.forget((name) => name === "compare");
    return {
      paused: (copying || stored?.phase === "bulk-copy") && (await readControls(sides.target)).paused,
      copy: copying && stored.planned ? await this.readCopy(sides) : null,
      compare: comparing ? this.gauge.read("compare", comparing) : null,
      lag: slot && stored.phase !== "none" ? await this.readLag(sides) : null,
      retainedBytes: slot?.retainedBytes ?? null,
      waits: { source, target },
    };
  }

  private async readCopy({ target }: Sides): Promise<Progress["copy"]> {
    const { active, bytes, ...copy } = await readCopyProgress(target, this.migration.servers.target.version);
    const builds = (await readTaskKinds(target)).find(({ kind }) => kind === "indexes");
    const { done = 0, pending = 0, pendingMs = null } = builds ?? {};
    this.gauge.forget((name) => name.startsWith("table ") && !active.some((table) => name === `table ${table.name}`));
    return {
      ...copy,
      bytes: this.gauge.read("bytes", bytes),
      active: active.map((table) => ({ name: table.name, ...this.gauge.read(`table ${table.name}`, table) })),
      indexes: {
        ...this.gauge.read("indexes", { done, total: done + pending }),
        // Indexes differ too much in size for their count to tell.
        secondsLeft: pendingMs === null ? null : pendingMs / 1000 / Math.max(1, Math.min(pending, copy.workers)),
      },
    };
  }

  private async readLag({ source, target }: Sides): Promise<Progress["lag"]> {
    const { lsn } = await readStagingPosition(target);
    const bytes = Math.max(0, Number((await source.value<Lsn>("select pg_current_wal_lsn()")) - lsn));
    const total = (this.mostLag = Math.max(this.mostLag, bytes, SMALL_LAG));
    const { rate, secondsLeft } = this.gauge.read("lag", { done: -bytes, total: 0 });
    return { bytes, total, rate, secondsLeft, done: bytes < SMALL_LAG ? total : total - bytes };
  }
}

/**
 * Emits progress, tells of a stalled slot and mends a dropped key, until the migration's connections are closed. It has connections of its own, does
 * nothing inside the freeze, and never fails the command.
 */
export async function monitor(migration: Migration): Promise<void> {
  const { source, target } = migration.servers;
  const reader = new ProgressReader(migration);
  const pause = async (milliseconds: number): Promise<void> => {
    do await source.sleep(milliseconds);
    while (migration.freeze.isHeld);
  };
  let stalled = false;
  const tellOfStall = async (connection: Connection): Promise<void> => {
    const absent = await findAbsentStandby(source, connection, migration.scope.name);
    if (absent && !stalled) migration.emit(asEvent(absent));
    stalled = !!absent;
  };
  const watch = async (sides: Sides): Promise<never> => {
    for (const heartbeat = new Heartbeat(migration, sides); ;) {
      const { stored, comparing } = migration;
      const phase = stored?.phase;
      await migration.features.ddl.mendKeys(migration, sides.source, 0).catch((error: unknown) => {
        if (!(error instanceof Busy || error instanceof ServerError)) throw error;
      });
      await tellOfStall(sides.source);
      const progress = await reader.read(sides);
      // A reading that straddles the end of a part would be counted to the next.
      if (migration.stored?.phase === phase && !migration.comparing === !comparing)
        migration.emit({ type: "progress", ...progress });
      await heartbeat.hear(progress);
      await pause(INTERVAL);
    }
  };
  for (let delay = INTERVAL / 2; !source.signal.aborted; delay = 10 * INTERVAL) {
    try {
      await pause(delay);
      await source.withConnection("monitor", (from) =>
        target.withConnection("monitor", (to) => watch({ source: from, target: to })),
      );
    } catch (error) {
      if (!(error instanceof Failure) && !source.signal.aborted) {
        return migration.emit({
          type: "warning",
          code: "no-progress-shown",
          message: `Progress can no longer be shown: ${String(error)}`,
        });
      }
    }
  }
}
