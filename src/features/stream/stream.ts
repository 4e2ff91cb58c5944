import { setTimeout as sleep } from "node:timers/promises";
import { SpoolFailure } from "../../changes/spool.js";
import { isBefore26 } from "../../changes/wal2json-options.js";
import { type Failure, Interruption, UsageError } from "../../errors.js";
import { describeAddress } from "../../postgres/connect/address.js";
import { passes, Setbacks } from "../../postgres/connect/retry.js";
import { literal } from "../../postgres/sql/identifiers.js";
import { formatLsn, type Lsn } from "../../postgres/wal/lsn.js";
import { LOG_END, passingSlotName, SlotInUse } from "../../postgres/wal/slots.js";
import { databaseIdentity } from "../../state/source-notes.js";
import { say, sentence } from "../../words.js";
import { NewPartition, watchPartitions } from "./partitions.js";
import { Pump } from "./pump.js";
import { planReading } from "./reading.js";
import type { StreamRequest } from "./request.js";
import { ReaderGone, type Sink } from "./sink.js";
import { findSlot, withSource } from "./slot.js";

/** What lasts from one connection to the next. */
interface Progress {
  connected: boolean;
  /** wal2json is taken to be 2.6 or later, until it says otherwise. */
  modern: boolean;
  spooling: boolean;
  pump?: Pump;
}

/** Writes the slot's changes until the end position or Ctrl-C. Returns the position that they all lie before. */
export async function streamChanges(request: StreamRequest, sink: Sink): Promise<Lsn | undefined> {
  const progress: Progress = { connected: false, modern: true, spooling: true };
  const setbacks = new Setbacks("connection", request.loop ? Infinity : 0);
  while (!request.signal.aborted) {
    const before = progress.pump;
    try {
      await streamOnce(request, sink, progress);
      break;
    } catch (error) {
      if (error instanceof Interruption || (request.peek && error instanceof ReaderGone)) break;
      if (error instanceof NewPartition) continue;
      if (error instanceof SpoolFailure) {
        request.emit({ type: "warning", code: error.code, message: error.words });
        progress.spooling = false;
        continue;
      }
      if (progress.modern && !request.raw && isBefore26(error)) {
        progress.modern = false;
        continue;
      }
      if (!progress.connected || !mayPass(error, progress)) throw error;
      if (progress.pump !== before && progress.pump?.started) setbacks.forget();
      if (!setbacks.bear()) throw error.advising("Nothing is lost. To go on, run the same command again.");
      request.emit({ type: "warning", code: "reconnecting", message: say`${sentence(error.problem)} Trying again.` });
      await sleep(setbacks.pause, undefined, { signal: request.signal }).catch(() => undefined);
    }
  }
  return progress.pump?.safe;
}

/** A slot that was ours a moment ago may be held by a backend that has not yet noticed the loss. */
function mayPass(error: unknown, { pump }: Progress): error is Failure {
  if (error instanceof SlotInUse || passes.slot(error)) return pump !== undefined;
  return passes.connection(error);
}

function streamOnce(request: StreamRequest, sink: Sink, progress: Progress): Promise<void> {
  const { slot, peek, startpos = 0n } = request;
  return withSource(request, async (server, source, takeOver) => {
    if (progress.connected) await server.endStrays(source);
    progress.connected = true;
    const { plugin, twoPhase, confirmed } = await findSlot(source, request);
    const logEnd = await source.value<Lsn>(`select ${LOG_END}`);
    if (startpos > logEnd)
      throw new UsageError(
        "usage",
        `--startpos is beyond the end of the source's log, ${formatLsn(logEnd)}, so the slot would pass over changes that are yet to be made.`,
      );
    const end = endOf(request, logEnd);
    // First, so that a partition which comes between the two is noticed.
    const confirm = await watchPartitions(source, plugin, request);
    const reading = {
      ...(await planReading(server, source, request, { ...progress, plugin, twoPhase, end })),
      confirm,
    };
    const place = {
      slot,
      logEnd,
      source: await databaseIdentity(source),
      from: startpos > confirmed ? startpos : confirmed,
    };
    if (!confirm) source.close();

    takeOver();
    const from = await sink.open(place);
    const copy = peek ? passingSlotName("peek") : undefined;
    if (copy)
      reading.setup.unshift(`select pg_copy_logical_replication_slot(${literal(slot)}, ${literal(copy)}, true)`);
    else if (progress.pump?.started !== false) {
      const until = end === undefined ? "Ctrl-C stops" : `up to ${formatLsn(request.endpos ?? end)}`;
      const message = `Streaming ${slot} (${plugin}) of ${describeAddress(server.address)} from ${formatLsn(from)}; ${until}`;
      request.emit({ type: "note", code: "streaming", message });
    }
    progress.pump = new Pump(server, { slot: copy ?? slot, from }, reading, sink, request, end);
    await progress.pump.run();
  });
}

/** A transaction that commits right at `--endpos` is wanted too, but is not waited for. A peek ends with the log. */
function endOf({ endpos, peek, raw }: StreamRequest, logEnd: Lsn): Lsn | undefined {
  if (endpos !== undefined && endpos < logEnd) return raw ? endpos : endpos + 1n;
  return peek ? logEnd : endpos;
}
