import type pg from "pg";
import type { Work } from "../../apply/driver.js";
import { deleteOverlap } from "../../apply/finding.js";
import { type NewValue, ROW_BY_ROW, updateAsFound, updatedColumns, updateInPlace } from "../../apply/in-place.js";
import { placesOf } from "../../apply/survey.js";
import { suspending } from "../../apply/suspensions.js";
import { insertInto, tableWithColumns } from "../../apply/writing.js";
import type { Statement } from "../../postgres/driver/script.js";
import { type ColumnPair, convert, isRespelled, loggedValue, mayAlter } from "../../postgres/sql/columns.js";
import { storedColumns, type TablePair } from "../../state/tables.js";
import { copyText } from "./copy-text.js";
import { keyPlaces } from "./keys.js";
import type { NetEffect } from "./net.js";
import type { Cells } from "./values.js";

/** The work that gives a table a net effect. Nothing passes through staging, so the target writes nothing but the rows. */
export function applying(pair: TablePair, { deleted, updated, inserted }: NetEffect): Work {
  const { before, after } = suspending(pair, "merge");
  const deletion = deleted.rows > 0 && deleting(pair, deleted);
  const updates = updated.rows > 0 ? updating(pair, updated) : [];
  const update = updates.find(({ parameters }) => parameters) ?? false;
  const insertion = inserted.rows > 0 && inserting(pair, inserted);
  const statements = [before && { sql: before }, deletion, ...updates, insertion, after && { sql: after }].filter(
    (statement) => typeof statement === "object",
  );
  return {
    statements,
    outcomes: (results) => {
      const countOf = (statement: Statement | false): number =>
        statement ? count(results[statements.indexOf(statement)]) : 0;
      return [
        {
          oid: pair.table.oid,
          deleted: countOf(deletion) + countOf(update),
          inserted: countOf(insertion) + countOf(update),
          expectedDeleted: deleted.rows + updated.rows,
          expectedInserted: inserted.rows + updated.rows,
        },
      ];
    },
  };
}

function count([result]: pg.QueryResult<{ count: number }>[] = []): number {
  return result?.rows[0]?.count ?? result?.rowCount ?? 0;
}

/** Rows that are sent as one array for each column. */
class Given {
  readonly parameters: Buffer[][] = [];
  private readonly names: string[] = [];
  private readonly placeOf: (name: string) => number;

  constructor(
    private readonly pair: TablePair,
    private readonly cells: Cells,
  ) {
    this.placeOf = placesOf(pair.table);
  }

  get query(): string {
    return `select ${this.names.map((name, at) => `unnest($${at + 1}::text[]) as ${name}`).join(", ")}`;
  }

  withKey(): this {
    keyPlaces(this.pair.table).forEach((place, at) => this.add(`k${at}`, this.cells.texts(place)));
    return this;
  }

  /** Nothing, if no row changes the column. */
  valueOf(column: ColumnPair): NewValue[] {
    const { cells } = this;
    const place = this.placeOf(column.from.name);
    const unchanged = cells.unchanged.get(place) ?? 0;
    if (unchanged === cells.rows) return [];
    const value = convert(loggedValue(this.add(`v${place}`, cells.texts(place)), column), column);
    return [
      { column, value, ...(unchanged > 0 && { unchanged: `${this.add(`m${place}`, cells.marks(place))} is null` }) },
    ];
  }

  private add(name: string, parameter: Buffer[]): string {
    this.names.push(name);
    this.parameters.push(parameter);
    return `given.${name}`;
  }
}

function deleting(pair: TablePair, cells: Cells): Statement {
  const { query, parameters } = new Given(pair, cells).withKey();
  const deletion = deleteOverlap(pair, { probe: pair.finder !== undefined, returning: "returning 1" });
  return { sql: `with overlap as (${query}), ${deletion} select count(*) from deleted`, parameters };
}

function updating(pair: TablePair, cells: Cells): Statement[] {
  const given = new Given(pair, cells).withKey();
  const values = updatedColumns(pair).flatMap((column) => given.valueOf(column));
  const { query, parameters } = given;
  const quick = updateAsFound(pair, query, values);
  if (quick) return [{ sql: ROW_BY_ROW.before }, { sql: quick, parameters }, { sql: ROW_BY_ROW.after }];
  const update = updateInPlace(pair, { values, probe: pair.finder !== undefined, recomputes: false });
  return [{ sql: `with given as (${query}), ${update} select count(*) from updated`, parameters }];
}

/** COPY is the quickest, where the target takes the logged values as they are. A large value would have to be copied to be escaped. */
function inserting(pair: TablePair, cells: Cells): Statement {
  const columns = storedColumns(pair);
  if (!cells.hasLarge && !columns.some((column) => mayAlter(column) || isRespelled(column))) {
    const places = columns.map(({ from }) => from.name).map(placesOf(pair.table));
    return { sql: `copy ${tableWithColumns(pair)} from stdin`, input: [copyText(cells, places)] };
  }
  const given = new Given(pair, cells);
  const values = columns.flatMap((column) => given.valueOf(column)).map(({ value }) => value);
  return {
    sql: `${insertInto(pair)} select ${values.join(", ")} from (${given.query}) given`,
    parameters: given.parameters,
  };
}
