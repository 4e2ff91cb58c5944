import { Failure } from "../errors.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Server } from "../postgres/connect/server.js";
import { literal } from "../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../postgres/wal/lsn.js";
import { passingSlotName } from "../postgres/wal/slots.js";
import { type Batch, readBacklog, type Receiver } from "./backlog.js";

/** A slot that is advanced to a position may pass over a commit whose record lies across it. */
const OVERLAP = 1n << 16n;
/** For a snapshot, and for whoever else needs one. */
const SLOTS_LEFT_FREE = 2;

/**
 * The source sends nothing of a batch until it has decoded all of it. So its later part is decoded from a temporary copy of the
 * slot, while the earlier is read and merged. It begins a little before `from`.
 */
export class LaterPart {
  private receiver!: { resolve: (receiver: Receiver) => void; reject: (error: Error) => void };
  private readonly connecting: Promise<Connection>;
  private readonly reading: Promise<boolean | undefined>;

  constructor(server: Server, batch: Batch, from: Lsn) {
    const receiver = new Promise<Receiver>((resolve, reject) => (this.receiver = { resolve, reject }));
    const slot = passingSlotName("backlog");
    this.connecting = server.connect("backlog");
    const copying = this.connecting.then((source) =>
      source.run(`
        select pg_replication_slot_advance(slot_name, ${lsnLiteral(from - OVERLAP)}) from (
          select (pg_copy_logical_replication_slot(${literal(batch.slot)}, ${literal(slot)}, true)).slot_name
          where current_setting('max_replication_slots')::int - (select count(*) from pg_replication_slots) > ${SLOTS_LEFT_FREE} offset 0
        ) copied`),
    );
    this.reading = copying.then(
      async (copies) => (copies > 0 ? readBacklog(await this.connecting, { ...batch, slot }, receiver) : undefined),
      (error: unknown) => (error instanceof Failure ? undefined : Promise.reject(error as Error)),
    );
    for (const unheard of [receiver, this.reading]) unheard.catch(() => undefined);
  }

  /** As `readBacklog`. Undefined if the source had no slot or connection to spare. */
  read(receiver: Receiver): Promise<boolean | undefined> {
    this.receiver.resolve(receiver);
    return this.reading;
  }

  close(): void {
    this.receiver.reject(new Error("It is not wanted any more."));
    this.connecting.then(
      (source) => source.close(),
      () => undefined,
    );
  }
}
