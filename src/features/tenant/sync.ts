import { setTimeout as sleep } from "node:timers/promises";
import { readCatalogToken } from "../../catalog/catalogs.js";
import { type Throttle, withThrottle } from "../../copy/queue/throttle.js";
import { Busy, Refusal, TableRewritten } from "../../errors.js";
import { expiryOf, inRounds } from "../../migration/copying/snapshots.js";
import type { Migration } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { passes, Setbacks } from "../../postgres/connect/retry.js";
import { hasCode, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { formatLsn, later, type Lsn } from "../../postgres/wal/lsn.js";
import { BEGIN_SNAPSHOT } from "../../postgres/wal/snapshot.js";
import { oidsOf } from "../../state/tables.js";
import { say, SOURCE } from "../../words.js";
import { AddedMeanwhile, admit } from "./admission.js";
import { type Difference, TooMany } from "./differences.js";
import { type Layout, type Node, reachedFrom } from "./layout.js";
import { Levelling } from "./levelling.js";
import { allOf } from "./membership.js";
import { mergeRows } from "./pass.js";
import { removeRows } from "./removal.js";
import { BEGIN_WRITING, insertRows, type Workplace } from "./rows.js";
import { settleHorizon } from "./writers.js";

export interface Request {
  /** The application is waiting for it. */
  last?: boolean;
  at?: number | undefined;
  /** Runs once both sides are equal, while the source's snapshot lasts. */
  use?: (place: Workplace) => Promise<void>;
}

export interface Synced {
  changed: Difference[];
  copied: Node[];
}

interface TableState {
  oid: number;
  isCopied: boolean;
  isDoubted: boolean;
  rows: number;
}

const STATES = `
  select oid, rows, position is not null as "isCopied", doubted or adrift as "isDoubted" from ${HOME}.tables`;
const ROUNDS = { work: "copy", progress: `select count(position) from ${HOME}.tables`, watchesTarget: true } as const;

/**
 * Brings the target to a new snapshot of the source. Whatever is on the target is always what one snapshot had: the tables that
 * have been copied are merged first, and then the others are copied, parents first.
 */
export class Sync {
  readonly levelling: Levelling;
  /** They give way to the application, and are kept so that the freeze need not wait for new ones. */
  private sides: Sides | undefined;

  constructor(private readonly migration: Migration) {
    this.levelling = new Levelling(migration);
  }

  async run(request: Request = {}): Promise<Synced> {
    const { migration } = this;
    const synced: Synced = { changed: [], copied: [] };
    const round = async (): Promise<true | undefined> => {
      try {
        return (await this.round(request, synced)) || undefined;
      } catch (error) {
        this.close();
        if (error instanceof Refusal && /^(blockers|tenant-|table-misfit)/.test(error.code))
          await migration.target.run(`update ${HOME}.migration set obstacle = $1`, [error.message]);
        if (error instanceof TooMany) await this.forget([error.node]);
        else if (!(error instanceof AddedMeanwhile)) throw error;
        return undefined;
      }
    };
    if (!request.last) await inRounds(migration, ROUNDS, round);
    else while (!(await round()));
    return synced;
  }

  /** These are to be copied again. */
  async forget(nodes: Node[]): Promise<void> {
    await this.migration.target.run(`update ${HOME}.tables set position = null where oid = any ($1)`, [
      oidsOf(nodes.map(({ table }) => table)),
    ]);
  }

  private async open(): Promise<Sides> {
    if (this.sides && !this.sides.source.socket.destroyed && !this.sides.target.socket.destroyed) return this.sides;
    this.close();
    const { servers } = this.migration;
    const [source, target] = await Promise.all([
      servers.source.connect("snapshot"),
      servers.target.connect("snapshot"),
    ]);
    return (this.sides = { source, target });
  }

  private close(): void {
    this.sides?.source.close();
    this.sides?.target.close();
    this.sides = undefined;
  }

  /** Says whether all is done. */
  private async round({ last = false, at, use }: Request, synced: Synced): Promise<boolean> {
    const { migration, levelling } = this;
    const { servers, record, command } = migration;
    const survey = (last && levelling.last?.survey) || (await levelling.level());
    const { layout } = survey;
    const { source, target } = await this.open();

    const expiresAt = expiryOf(migration, { takenAt: performance.now() });
    const [snapshot, states] = await Promise.all([
      takeSnapshot(source, layout, migration.plan.wait.transactions),
      target.rows<TableState>(STATES),
    ]);
    const [upTo, token] = await Promise.all([
      migration.mark(),
      last || readCatalogToken(source),
      last || settleHorizon(migration.source),
    ]);
    if (token !== true && token !== levelling.last?.tokens[0]) return source.run("rollback").then(() => false);
    const stateOf = new Map(states.map((state) => [state.oid, state]));
    const lacking = layout.owned.filter(({ table }) => !stateOf.get(table.oid)?.isCopied);
    const due = reachedFrom(lacking, ({ referrers }) =>
      referrers.map(({ child }) => child).filter(({ role }) => role === "owned"),
    );
    const copied = layout.owned.filter((node) => !due.has(node));
    const doubted = copied.filter(({ table }) => !table.logged || stateOf.get(table.oid)?.isDoubted);
    const sizes = new Map(copied.map((node) => [node, stateOf.get(node.table.oid)?.rows ?? 0]));

    const work = async (throttle?: Throttle): Promise<boolean> => {
      const place = { ...survey, source, target, throttle };
      if (due.size > 0) {
        await this.forget([...due]);
        await removeRows(target, layout, [...due], throttle?.pace);
      }
      await migration.intake.reach(upTo);
      const terms = { isFinal: last, isBack: record.back, repairs: command.repairs === true, sizes };
      const changed = await mergeRows(place, { ...terms, snapshot, upTo, at, copied, doubted });
      record.mergedLsn = later(record.mergedLsn, upTo);
      synced.changed.push(...changed);
      for (const [index, group] of layout.groups.filter(([node]) => node && due.has(node)).entries()) {
        if (index > 0 && performance.now() > expiresAt) return false;
        await this.copy(place, group, upTo);
        synced.copied.push(...group);
      }
      await use?.(place);
      return true;
    };
    const isLong = !migration.freeze.isHeld && (due.size > 0 || use !== undefined);
    const { plan, emit } = migration;
    const isDone = await (isLong
      ? withThrottle(
          {
            source: migration.source,
            target: migration.target,
            servers,
            plan,
            emit,
            expiresAt,
            work: due.size > 0 ? "copy" : "comparison",
          },
          work,
        )
      : work());
    source.run("rollback").catch(() => undefined);
    return isDone;
  }

  private async copy(place: Workplace, group: Node[], position: Lsn): Promise<void> {
    const { layout, target } = place;
    const { record, emit } = this.migration;
    const all = allOf(layout, group);
    await target.transaction(async () => {
      for (const [node, condition] of all) {
        const rows = await insertRows(place, node, condition);
        await target.run(
          `update ${HOME}.tables set position = $1, doubted = false, adrift = false, bulk = $2, staged = 0, overlap = 0 where oid = $3`,
          [formatLsn(position), rows, node.table.oid],
        );
      }
      await admit(place, { source: all, target: all }, { isFinal: false, isBack: record.back });
    }, BEGIN_WRITING);
    for (const node of group)
      emit({
        type: "task",
        task: `copy ${node.table.label}`,
        done: layout.owned.indexOf(node) + 1,
        total: layout.owned.length,
      });
  }
}

/** The tables are locked first, since a snapshot finds one empty that is rewritten after it. Returns what `pg_current_snapshot` says. */
export async function takeSnapshot(source: Connection, { owned: nodes }: Layout, patience: number): Promise<string> {
  for (const setbacks = new Setbacks("tableLock", patience); ;) {
    try {
      return await source.value<string>(`
        ${BEGIN_SNAPSHOT}; set local lock_timeout = '20ms';
        lock table ${nodes.map(({ rows }) => rows).join(", ")} in access share mode;
        set local lock_timeout = 0; select pg_current_snapshot()::text`);
    } catch (error) {
      if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema))
        throw new TableRewritten("The set of tables");
      if (!passes.lock(error)) throw error;
      await source.run("rollback");
      if (!setbacks.bear())
        throw new Busy(
          "busy",
          say`The application keeps one of the tenant's tables locked on the ${SOURCE}.`,
          "Nothing is lost. Let that finish, then run the same command again.",
        );
      await sleep(setbacks.pause);
    }
  }
}
