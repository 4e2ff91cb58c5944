import { CUT_OVER, Refusal } from "../errors.js";
import { counted } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { ReadTables } from "../postgres/connect/workers.js";
import { HOME } from "../postgres/sql/home.js";
import { arrayLiteral } from "../postgres/sql/identifiers.js";
import type { Unchecked } from "../state/record.js";
import type { CopiedTable, Relation } from "../state/tables.js";
import { type CrossingKey, readCrossingKeys } from "../verify/crossing-keys.js";
import { readUncheckedConstraints } from "../verify/unchecked-constraints.js";
import { say, SOURCE, TARGET } from "../words.js";

interface Search extends CrossingKey {
  name: string;
  breaches: string;
  /** The source's tables from which the child gets its rows, if only merges bring them. */
  merged: number[] | undefined;
}

const SAMPLES = 5;

/**
 * The source enforces a foreign key against its own rows of a table that does not move, and the target has other rows
 * there. Merges do not check it. So all rows are searched before the freeze, and from then on only those that merges add.
 */
export class Orphans {
  private constructor(
    private readonly target: Connection,
    readonly keys: Search[],
  ) {}

  /** `filled` are the tables of transforms. */
  static async prepare(target: Connection, tables: CopiedTable[], filled: Relation[]): Promise<Orphans> {
    const copied = new Map(tables.map((table) => [table.into, table]));
    const moving = [...copied.keys(), ...filled.map(({ oid }) => oid)];
    const keys = await readCrossingKeys(target, moving);
    if (keys.length === 0) return new Orphans(target, []);
    const found = await readUncheckedConstraints(
      target,
      moving,
      keys.map(({ oid }) => oid),
    );
    const searches = keys.flatMap((key) => {
      const holders = key.holders?.map((oid) => copied.get(oid));
      const merged = holders?.every((table) => table?.logged)
        ? holders.flatMap((table) => table?.oid ?? [])
        : undefined;
      return found.filter(({ oid }) => oid === key.oid).map((sql) => ({ ...key, ...sql, merged }));
    });
    return new Orphans(target, searches);
  }

  /** Searches the rows that are `unchecked`, or with no such notes all. Returns the first problem, and the notes to keep from now on. */
  async search(
    readTables: ReadTables,
    unchecked: Unchecked = {},
  ): Promise<{ refused?: Refusal; unchecked?: Unchecked }> {
    if (this.keys.length === 0) return {};
    const rowCounts = await this.target.rows<{ oid: number; written: number }>(
      `select oid, bulk + staged as written from ${HOME}.tables where oid = any ($1)`,
      [this.keys.flatMap(({ merged }) => merged ?? [])],
    );
    // Notes that the row counts does not bear out have missed a merge, such as one by a command that was killed.
    const complete = new Set(
      rowCounts.filter(({ oid, written }) => unchecked[oid]?.written === written).map(({ oid }) => oid),
    );
    const queries = this.keys.flatMap((key) => {
      if (!key.merged?.every((oid) => complete.has(oid))) return { key, only: "" };
      const places = key.merged.flatMap((oid) => unchecked[oid]?.places ?? []);
      return places.length > 0 ? { key, only: `and c.ctid = any (${arrayLiteral(places)}::tid[])` } : [];
    });
    const problems =
      queries.length === 0
        ? []
        : await readTables("look for rows with no parent", ({ target }) =>
            Promise.all(queries.map(({ key, only }) => describeOrphans(target, key, only))),
          );
    return {
      refused: problems.find(Boolean),
      unchecked: Object.fromEntries(rowCounts.map(({ oid, written }) => [oid, { written, places: [] }])),
    };
  }
}

async function describeOrphans(target: Connection, key: Search, only: string): Promise<Refusal | undefined> {
  const { name, breaches, columns, child, parent, outside } = key;
  // The count keeps the planner from betting on an early match.
  const rows = await target.rows<{ count: number; key: string }>(
    `select count(*) over () as count, row(${columns})::text as key from ${breaches} ${only} limit ${SAMPLES}`,
  );
  if (!rows[0]) return undefined;
  const samples = [...new Set(rows.map(({ key }) => `(${columns})=${key}`))].join(", ");
  const fix =
    outside === parent
      ? say`Stop what adds rows to ${parent} on the ${SOURCE}, and copy the missing ones to the ${TARGET} with session_replication_role = replica`
      : say`Correct or delete those rows of ${child} on the ${TARGET}`;
  return new Refusal(
    "constraint",
    say`On the ${TARGET}, ${counted(rows[0].count, "row")} would break ${name}, with no parent in ${parent}: ${samples}. The rows of ${outside} do not move.`,
    say`Nothing is lost. ${fix}, then run: ${CUT_OVER}`,
  );
}
