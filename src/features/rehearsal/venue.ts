import { join } from "node:path";
import { refusal, UsageError } from "../../errors.js";
import type { Invocation } from "../../migration/migration.js";
import { locate } from "../../migration/opening/locate.js";
import { removeSourceSchema, removeState, stopReplication } from "../../migration/syncing/removal.js";
import { type Address, neighbourOf } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Server, Unreachable } from "../../postgres/connect/server.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { readRecord } from "../../state/record.js";
import { isOneDatabase, lockRunner, requireTwoDatabases } from "../../state/runner-lock.js";
import { databaseIdentity, readSourceNotes } from "../../state/source-notes.js";
import { unchanged } from "../../words.js";
import { restoreContents } from "./borrowed.js";
import { createScratch, dropScratch, keepScratch } from "./scratch.js";

/** Ctrl-C does not end these connections: it is on them that the rehearsal is removed. */
export async function connected<Result>(
  invocation: Invocation,
  side: Side,
  address: Address,
  purpose: string,
  work: (connection: Connection, server: Server) => Promise<Result>,
): Promise<Result> {
  const server = new Server(side, { ...address, home: undefined }, invocation.plan.wait.silence);
  try {
    const connection = await server.connect(purpose);
    const asking = { plan: invocation.plan, scratch: "", database: invocation.addresses.source.dbname };
    await locate(asking, { [side]: { server, connection } });
    return await work(connection, server);
  } finally {
    server.close();
  }
}

export async function clearSource(invocation: Invocation): Promise<void> {
  await connected(invocation, "source", invocation.addresses.source, "main", async (source, server) => {
    await server.endStrays(source);
    if ((await readSourceNotes(source))?.scratch === undefined) return;
    await lockRunner(source);
    const notes = await readSourceNotes(source);
    if (notes?.scratch === undefined) return;
    await stopReplication(invocation, source, notes);
    await removeSourceSchema(invocation, source);
  });
}

/** A copy that the operator makes for a rehearsal, and throws away. */
export class CopyVenue {
  readonly extract = undefined;

  constructor(
    private readonly invocation: Invocation,
    readonly address: Address,
  ) {}

  open(): Promise<void> {
    return clearSource(this.invocation);
  }

  /** Returns its name, if it was adopted. */
  async clear(): Promise<string | null> {
    const { invocation, address } = this;
    await clearSource(invocation);
    return connected(invocation, "target", address, "main", async (copy, server) => {
      await server.endStrays(copy);
      if (!(await readRecord(copy))?.rehearsal) return null;
      await removeState({ ...invocation, emit: () => undefined }, copy);
      return address.dbname;
    }).catch((error: unknown) => {
      if (!(error instanceof Unreachable)) throw error;
      return null;
    });
  }
}

/** Where a rehearsal takes place, and how that is made and cleared. */
export class Venue {
  readonly address: Address;
  /** A folder inside the plan's. */
  readonly extract: string | undefined;

  constructor(
    private readonly invocation: Invocation,
    private readonly name: string,
    private readonly given: Address | undefined,
  ) {
    this.address = given ?? neighbourOf(invocation.addresses.target, name);
    this.extract = invocation.plan.extract && join(invocation.plan.extract, name);
  }

  async open(source: Connection): Promise<void> {
    const { invocation, name, given } = this;
    invocation.emit({ type: "step", step: "rehearse.scratch" });
    await this.requireOwnDatabase(source);
    await this.confirmLeftovers(source);
    await this.clear({ keep: false });
    const isLive = invocation.plan.tenant !== undefined;
    const needsSchema = invocation.plan.schema === "existing" && !isLive;
    if (!given)
      await this.onTarget((target) => createScratch(target, name, { needsSchema, isLive, emit: invocation.emit }));
  }

  private async requireOwnDatabase(source: Connection): Promise<void> {
    await this.onTarget(async (target) => {
      await requireTwoDatabases({ source, target });
      if (!this.given) return;
      await this.onScratch(async (scratch) => {
        if (!(await isOneDatabase(scratch, target)) && !(await isOneDatabase(scratch, source))) return;
        throw new UsageError(
          "usage",
          "--scratch is the source or the target.",
          unchanged("Give a third database, or leave --scratch out."),
        );
      });
    });
  }

  /** A database that was lent to a killed rehearsal may have been put to other use since. */
  private async confirmLeftovers(source: Connection): Promise<void> {
    if (!this.given) return;
    await this.onScratch(async (scratch) => {
      const record = await readRecord(scratch);
      if (!record?.rehearsal) return;
      if (record.sourceIdentity !== (await databaseIdentity(source)))
        throw refusal(
          "in-rehearsal",
          `The scratch database is in a rehearsal of another source (${record.sourceAddress}).`,
          `Give another.`,
        );
      await this.invocation.confirm(
        `${this.address.dbname} holds what a killed rehearsal left. Drop all that has been made there since that began?`,
      );
    });
  }

  /** Removes this rehearsal, or a killed one. The source comes first, since its slot is what can do harm. */
  async clear({ keep }: { keep: boolean }): Promise<string | null> {
    const { invocation, name, given } = this;
    await clearSource(invocation);
    if (given || keep) {
      await this.onScratch(async (scratch, server) => {
        await server.endStrays(scratch);
        // A real migration's state is never ours to remove.
        const record = await readRecord(scratch);
        if (!record?.rehearsal) return;
        if (!keep && record.planned && record.selection.tenant)
          await invocation.features.tenant.remove(scratch, record);
        if (!keep) await restoreContents(scratch, invocation.features.transforms);
        await removeState({ ...invocation, emit: () => undefined }, scratch);
      });
    }
    if (this.extract !== undefined) await invocation.features.extract.remove(this.extract);
    if (keep) return given?.dbname ?? (await this.onTarget((target) => keepScratch(target, name)));
    await this.onTarget((target) => dropScratch(target, name));
    return null;
  }

  private onTarget<Result>(work: (target: Connection) => Promise<Result>): Promise<Result> {
    return connected(this.invocation, "target", this.invocation.addresses.target, "main", work);
  }

  private onScratch(work: (scratch: Connection, server: Server) => Promise<void>): Promise<void> {
    return connected(this.invocation, "target", this.address, "main", work);
  }
}
