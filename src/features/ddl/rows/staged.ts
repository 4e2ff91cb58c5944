import { isDeepStrictEqual } from "node:util";
import { dueChanges } from "../../../apply/survey.js";
import { Connection } from "../../../postgres/connect/connection.js";
import { HOME, STAGING } from "../../../postgres/sql/home.js";
import { arrayLiteral, literal } from "../../../postgres/sql/identifiers.js";
import { type Lsn, lsnLiteral } from "../../../postgres/wal/lsn.js";
import { readShapes, type Shape, shapeOf, shapeOfTable } from "../../../state/staging.js";
import type { Table } from "../../../state/tables.js";
import { isTimestamp, type MissingValues, numbered } from "../columns.js";
import { align, type Alignment, identityOf } from "./alignment.js";

/** A table whose rows stay on the target. */
export interface KeptTable {
  before: Table;
  now: Table;
}

/** Changes, from `firstSeq` to the next run's, that all name their rows by the same columns. With none, by the whole row. */
export interface Run {
  firstSeq: number;
  key: string[];
}

/** What a table's staged changes need, before they can be merged into it as it is now. */
export interface Rework {
  /** Statements that give them its present columns. */
  remapping: string[];
  /** Set if its key has changed among them. */
  runs?: Run[];
  /** Some value cannot be told, so the rows that they touch are read from the source. */
  refetch: boolean;
}

/** For each table that needs any. Undefined for one whose changes cannot be read, so that it must be copied again. */
export async function planRework(
  target: Connection,
  tables: Map<number, KeptTable>,
  { upTo, missing }: { upTo: Lsn; missing: MissingValues },
): Promise<Map<number, Rework | undefined>> {
  const found = await target.rows<{ oid: number; shapes: number[] }>(
    `select relation as oid, array_agg(distinct shape) as shapes from ${dueChanges(upTo)} and position is not null group by relation`,
  );
  const due = found.flatMap(({ oid, shapes }) => {
    const table = tables.get(oid);
    if (!table) return [];
    const sameColumns = table.before.storage.width === table.now.storage.width;
    return sameColumns && shapes.every((shape) => shape === shapeOf(shapeOfTable(table.now)))
      ? []
      : [{ ...table, shapes }];
  });
  const described = await readShapes(
    target,
    due.flatMap(({ shapes }) => shapes),
  );

  const plans = new Map<number, Rework | undefined>();
  for (const table of due) {
    const { before, now } = table;
    const known = new Map([
      ...described,
      ...[before, now].map(shapeOfTable).map((shape) => [shapeOf(shape), shape] as const),
    ]);
    const readings = table.shapes.flatMap((id) => {
      const shape = known.get(id);
      const alignment = shape && align(shape, before, now);
      return alignment ? { id, shape, ...alignment } : [];
    });
    const readable = readings.length === table.shapes.length;
    plans.set(now.oid, readable ? await reworkOf(target, table, readings, { upTo, missing }) : undefined);
  }
  return plans;
}

type Reading = Alignment & { id: number; shape: Shape };

async function reworkOf(
  target: Connection,
  { before, now }: KeptTable,
  readings: Reading[],
  { upTo, missing }: { upTo: Lsn; missing: MissingValues },
): Promise<Rework | undefined> {
  const changes = `relation = ${now.oid} and lsn < ${lsnLiteral(upTo)} and lsn >= (
    select greatest(position, (select merged_lsn from ${HOME}.migration)) from ${HOME}.tables where oid = ${now.oid})`;
  const final = shapeOf(shapeOfTable(now));
  // Those that have the present shape go first, or the others would be taken for them once they are done.
  const remapping = readings
    .toSorted((a, b) => Number(b.id === final) - Number(a.id === final))
    .map(
      (reading) =>
        `update ${STAGING}.changes set shape = ${final}, ${remapped(reading, now, missing)} where shape = ${reading.id} and ${changes}`,
    );
  const sameKey = readings.every(({ identity = identityOf(now) }) => isDeepStrictEqual(identity, identityOf(now)));
  if (readings.some(({ uncertain }) => uncertain)) {
    const old = numbered(before);
    const keyStood = [...numbered(now).values()].every(
      ({ name, number }) => !now.key.includes(name) || old.has(number),
    );
    const findable = sameKey && keyStood && now.key.length > 0 && before.storage.key === now.storage.key;
    return findable ? { remapping, refetch: true } : undefined;
  }
  if (sameKey) return { remapping, refetch: false };

  const keys = readings.flatMap(({ id, identity }) => (identity ? [[id, identity === "whole" ? [] : identity]] : []));
  const runs = await target.rows<Run>(
    `select seq as "firstSeq", key from (
       select seq, key, lag(key) over (order by seq) as earlier
       from (select seq, $1::jsonb -> shape::text as key from ${STAGING}.changes where ${changes}) change where key is not null
     ) change where key is distinct from earlier order by seq`,
    [Object.fromEntries(keys)],
  );
  return { remapping, refetch: false, runs: runs.map((run, at) => (at === 0 ? { ...run, firstSeq: 0 } : run)) };
}

/** A column that was added after a change was made has its missing value there. */
function remapped({ places, identity, shape }: Reading, now: Table, missing: MissingValues): string {
  const columns = [...numbered(now).values()].filter(({ published }) => published);
  const values = (array: string): string => {
    const each = columns.map((column, at) => {
      const [place = 0, value] = [places[at], missing(now.oid, column.number)];
      if (place === 0) return value === null ? "null" : literal(value);
      // Rows are matched on their text, so one value must have one text.
      const reprinted = isTimestamp(column) && shape.columns[place - 1]?.typeOid !== column.typeOid;
      return `${array}[${place}]${reprinted ? `::${column.base}::text` : ""}`;
    });
    return `case when ${array} is not null then array[${each.join(", ")}]::text[] end`;
  };
  // wal2json leaves out a large value that an update did not touch, just as it does a column that was not there yet.
  const leftOut =
    shape.only === "U" && identity !== "whole" ? places.flatMap((place, at) => (place ? [] : [at + 1])) : [];
  const moved = `select array_position(${arrayLiteral(places)}::int2[], place) from unnest(unchanged) place`;
  return `
    old = ${identity === "whole" ? `coalesce(${values("old")}, case op when 'U' then ${values("new")} end)` : values("old")},
    new = ${values("new")},
    unchanged = nullif(array_remove(array(${moved}), null)::int2[] || ${arrayLiteral(leftOut)}::int2[], '{}')`;
}
