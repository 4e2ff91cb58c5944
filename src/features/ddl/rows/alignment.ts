import { isDeepStrictEqual } from "node:util";
import type { Shape } from "../../../state/staging.js";
import type { Table } from "../../../state/tables.js";
import { numbered, type NumberedColumn } from "../columns.js";

/** Where a staged change has the values of the table's present columns. */
export interface Alignment {
  /** For each published column, its place in the staged arrays, or 0 where the change does not have it. */
  places: number[];
  /** The value at some place may be that of a column which was dropped, and whose name and place a new one has taken. */
  uncertain: boolean;
  /** The columns that find the change's row; `whole` if it has all of the old row; undefined if it does not say. */
  identity: string[] | "whole" | undefined;
}

/** A column that the table has had at some time between the two catalogs. One that came and went is in neither. */
interface Candidate {
  number: number;
  before: NumberedColumn | undefined;
  now: NumberedColumn | undefined;
}

type Logged = Shape["columns"][number];

/** Undefined if that cannot be told, or if the change names its row by a column that is gone. */
export function align(shape: Shape, before: Table, now: Table): Alignment | undefined {
  const [old, fresh] = [numbered(before), numbered(now)];
  const candidates = Array.from({ length: now.storage.width ?? 0 }, (_, at) => at + 1)
    .filter((number) => old.has(number) || number > (before.storage.width ?? 0))
    .map((number) => ({ number, before: old.get(number), now: fresh.get(number) }));
  const published = candidates.filter(({ before, now }) => (now ?? before)?.published ?? true);
  // A name that is neither the old nor the new one is taken for one that the column had in between.
  const options = shape.only
    ? byNumberOrName(shape.columns, candidates)
    : (inOrder(shape.columns, published, hasName) ?? inOrder(shape.columns, published, () => true));
  if (!options) return undefined;

  const columns = published.filter(({ now }) => now);
  const placesOf = (column: Candidate): number[] =>
    options.flatMap((some, at) => (some.includes(column) ? [at + 1] : []));
  const isCertain = (column: Candidate): boolean =>
    placesOf(column).every((place) => options[place - 1]?.length === 1) && placesOf(column).length <= 1;
  const places = columns.map((column) => (isCertain(column) ? (placesOf(column)[0] ?? 0) : 0));
  const uncertain = !columns.every(isCertain);
  if (shape.only === "I") {
    const lacking = columns.some(({ before }, at) => before && places[at] === 0);
    return lacking ? undefined : { places, uncertain, identity: undefined };
  }

  const identifying = columns.filter((_, at) => shape.columns[(places[at] ?? 0) - 1]?.identifies);
  const names = identifying.map(({ now }) => now?.name ?? "");
  const complete = identifying.length === shape.columns.filter(({ identifies }) => identifies).length;
  if (complete && isDeepStrictEqual(names, identityOf(now))) return { places, uncertain, identity: names };
  const whole = columns.every((column, at) => identifying.includes(column) || (!column.before && places[at] === 0));
  if (whole && shape.columns.every(({ identifies }) => identifies)) return { places, uncertain, identity: "whole" };
  return complete ? { places, uncertain, identity: names } : undefined;
}

/** As the table's changes are logged now. */
export function identityOf({ columns, key }: Table): string[] | "whole" {
  const published = columns.filter(({ published }) => published);
  const names = published.filter(({ identifies }) => identifies).map(({ name }) => name);
  return names.length === published.length && names.length !== key.length ? "whole" : names;
}

function hasName({ name }: Logged, { before, now }: Candidate): boolean {
  return (!before && !now) || name === before?.name || name === now?.name;
}

function hasType({ typeOid }: Logged, { before, now }: Candidate): boolean {
  return (!before && !now) || typeOid === before?.typeOid || typeOid === now?.typeOid;
}

/** For each logged column, the candidates that it may be. wal2json numbers all but those of an old row. */
function byNumberOrName(columns: Logged[], candidates: Candidate[]): Candidate[][] | undefined {
  const named = columns.map((column) =>
    candidates.filter((candidate) =>
      column.number
        ? column.number === candidate.number
        : (candidate.before ?? candidate.now) && hasName(column, candidate),
    ),
  );
  const unclaimed = candidates.filter((candidate) => !named.some((some) => some.includes(candidate)));
  const options = columns.map((column, at) =>
    (named[at]?.length ? named[at] : unclaimed).filter((candidate) => hasType(column, candidate)),
  );
  return options.some(({ length }) => length === 0) ? undefined : options;
}

/**
 * The same where the order is all there is to go by. At any moment, the table has the columns up to some number, less those that
 * have been dropped. So a reading may pass over a column that is gone now, and may end before the ones that are new.
 */
function inOrder(columns: Logged[], candidates: Candidate[], admits: typeof hasName): Candidate[][] | undefined {
  const fits = (at: number, place: number): boolean => {
    const [column, candidate] = [columns[at], candidates[place]];
    return !!column && !!candidate && hasType(column, candidate) && admits(column, candidate);
  };
  const mayPass = (place: number): boolean => place < candidates.length && !candidates[place]?.now;
  const lastSurvivor = candidates.findLastIndex(({ before, now }) => before && now);

  const options = columns.map(() => new Set<Candidate>());
  const known = new Map<string, boolean>();
  const completes = (at: number, place: number): boolean => {
    if (at === columns.length) return place > lastSurvivor;
    const state = `${at} ${place}`;
    if (!known.has(state)) {
      const taking = fits(at, place) && completes(at + 1, place + 1);
      const passing = mayPass(place) && completes(at, place + 1);
      if (taking) options[at]?.add(candidates[place] as Candidate);
      known.set(state, taking || passing);
    }
    return known.get(state) === true;
  };
  return completes(0, 0) ? options.map((some) => [...some]) : undefined;
}
