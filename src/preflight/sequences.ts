import { matches } from "../catalog/selection.js";
import { labelling, matchSequences, type Sequence } from "../copy/objects/sequences.js";
import type { TableFilter } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { identifier } from "../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../report/finding.js";
import type { Relation } from "../state/tables.js";
import { rcdml, say, SOURCE, TARGET, type Text } from "../words.js";

export interface SequenceLayout {
  moved: Relation[];
  excluded: Relation[];
  /** The target's tables that transforms fill. They set their own sequences. */
  filled: Relation[];
  filter: TableFilter;
  /** The target's definitions are still only in the schema file. */
  inFile: boolean;
  /** The plan's `tables` can no longer change. */
  begun: boolean;
}

/** A sequence and a column that it belongs to, or gives values to. */
interface Feed {
  sequence: number;
  table: string;
  column: string;
  /** It does give values, by a default or as an identity. */
  drawn: boolean;
  /** The type at whose end the sequence stops, if the column holds more than that. */
  stopsAt: "smallint" | "integer" | null;
  descends: boolean;
  /** The widest type of sequence whose values the column holds. */
  holds: string | null;
}

const FEEDS = `
  -- The statistics of the catalog are stale just after a schema is made.
  set local enable_nestloop = off;
  with recursive numbers (oid, base) as (
    select base, base from unnest('{int2, int4, int8, numeric}'::regtype[]::oid[]) base
    union all
    select t.oid, base from numbers join pg_type t on typbasetype = numbers.oid
  ),
  fed (sequence, relation, number, drawn) as (
    select objid, refobjid, refobjsubid, deptype = 'i' from pg_depend
    where classid = 'pg_class'::regclass and refclassid = classid and deptype in ('a', 'i')
    union all
    select refobjid, adrelid, adnum, true from pg_attrdef d join pg_depend on (classid, objid) = (d.tableoid, d.oid)
    where refclassid = 'pg_class'::regclass
    union all
    select refobjid, attrelid, attnum, true from pg_depend join pg_attribute on atttypid = objid
    where classid = 'pg_type'::regclass and refclassid = 'pg_class'::regclass and deptype = 'n' and not atthasdef
  )
  select sequence, relation::regclass::text as table, format('%s.%I', relation::regclass, attname) as column, drawn,
         seqincrement < 0 as descends, holds::text, case when reach <> holds and holds <> 'smallint'::regtype then reach::text end as "stopsAt"
  from fed join pg_sequence on seqrelid = sequence
  join pg_attribute on (attrelid, attnum) = (relation, number)
  left join numbers on numbers.oid = atttypid,
  lateral (
    select case base when 'numeric'::regtype then 'bigint'::regtype else base::regtype end as holds,
           case when not seqcycle then
             case case when seqincrement > 0 then seqmax else -1 - seqmin end
               when 32767 then 'smallint'::regtype when 2147483647 then 'integer'::regtype end
           end as reach
  ) types
  order by relation, number;
  reset enable_nestloop`;

function readFeeds(connection: Connection): Promise<Feed[]> {
  return connection.rows<Feed>(FEEDS);
}

/** Sequences of the target's that would go live too narrow for their column, or without the source's value. */
export async function checkSequences(sides: Sides, layout: SequenceLayout): Promise<Finding[]> {
  const { moved, excluded, filled, filter, inFile, begun } = layout;
  const [{ matched, theirs }, ourFeeds, theirFeeds] = await Promise.all([
    matchSequences(sides, { excluded, derived: [], within: filter.within }),
    readFeeds(sides.source).then((all) => all.map((feed) => ({ ...feed, column: labelling(sides)(feed.column) }))),
    readFeeds(sides.target),
  ]);
  const where = placeFor(inFile);
  // From the copy on, the cutover stops at a change to the target that has not been accepted.
  const then = begun && !inFile ? say` Then run: ${rcdml("bulk-copy", "--redo")}` : "";
  const derived = new Set(filled.map(({ label }) => label));
  const written = new Set([...moved.map(({ label }) => label).map(labelling(sides)), ...derived]);
  const feeds = theirFeeds.filter(({ table }) => written.has(table));
  const byOid = new Map(theirs.map((sequence) => [sequence.oid, sequence]));

  const narrowBefore = new Set(ourFeeds.map(({ column, stopsAt }) => `${column} ${stopsAt}`));
  const narrow = new Map(
    feeds
      .filter(({ stopsAt }) => stopsAt !== null)
      .toReversed()
      .map((feed) => [feed.sequence, feed]),
  );
  const tooNarrow = [...narrow.values()].flatMap(({ sequence, column, stopsAt, holds, descends }) => {
    const label = byOid.get(sequence)?.label;
    if (label === undefined) return [];
    const problem = `sequence ${label} stops at the end of ${stopsAt}, though ${column} holds more. Inserts fail from there on`;
    const widen = `alter sequence ${label} as ${holds} no ${descends ? "minvalue" : "maxvalue"};`;
    return narrowBefore.has(`${column} ${stopsAt}`)
      ? warning(
          "sequences",
          `The ${problem}, with or without the move.`,
          say`On the ${SOURCE}, and on the ${TARGET} if that has it: ${widen}`,
        )
      : blocker("sequences", say`The ${TARGET}'s ${problem}.`, say`${where}: ${widen}${then}`);
  });

  const set = new Set(matched.flatMap(({ to }) => to));
  const unset = theirs.filter((sequence) => !set.has(sequence));
  const drawing = new Map(
    feeds.flatMap(({ sequence, table, column, drawn }) => {
      const found = byOid.get(sequence);
      return found && drawn && !derived.has(table) && !set.has(found) ? [[column, found] as const] : [];
    }),
  );
  const heirs = new Map(
    ourFeeds.flatMap(({ sequence, column }) => (drawing.has(column) ? [[sequence, drawing.get(column)] as const] : [])),
  );
  const restarting = matched.flatMap((sequence) => {
    const isNamed = (patterns: string[]): boolean => patterns.some((pattern) => matches(pattern, sequence));
    if (isNamed(filter.exclude)) return [];
    const isLost = sequence.owner === null && sequence.to.length === 0;
    const heir = heirs.get(sequence.oid) ?? (isLost ? unset.find(({ name }) => name === sequence.name) : undefined);
    const isWanted = sequence.users.length > 0 || filter.include.length === 0 || isNamed(filter.include);
    if (!heir && !(isLost && isWanted)) return [];
    const orElse = begun ? then : ` Or leave it behind, by listing ${sequence.label} in tables.exclude.`;
    return blocker(
      "sequences",
      heir
        ? say`The ${TARGET}'s sequence ${heir.label} would not get the value of the ${SOURCE}'s ${sequence.label}, and would start again.`
        : say`The ${TARGET} has no sequence ${sequence.label}, so its value would be lost.`,
      say`${placing(sequence, heir, inFile)}${orElse}`,
    );
  });
  return [...tooNarrow, ...restarting];
}

function placeFor(inFile: boolean): Text {
  return inFile ? "At the end of the schema file, add" : say`On the ${TARGET}`;
}

/** How the target gets a sequence that takes the source's value. */
function placing(sequence: Sequence & { to: Sequence[] }, heir: Sequence | undefined, inFile: boolean): Text {
  const { label, schema, name, increment, to } = sequence;
  const otherwise = inFile ? "at the end of the schema file, add" : say`on the ${TARGET}`;
  const later = "A sequence is found by its name, which you can change after Go Live.";
  if (!heir)
    return say`${later} If the ${TARGET} has it under another, rename that. Otherwise, ${otherwise}: create sequence ${label} increment ${increment};`;
  // A sequence that belongs to a column cannot leave its table's schema.
  if (to.length > 0 || (heir.owner !== null && heir.schema !== schema))
    return `${later} Have what uses ${heir.label} use a sequence named ${label}.`;
  const steps = [
    heir.schema !== schema && `alter sequence ${heir.label} set schema ${identifier(schema)};`,
    heir.name !== name &&
      `alter sequence ${identifier(schema)}.${identifier(heir.name)} rename to ${identifier(name)};`,
  ];
  return say`${later} ${placeFor(inFile)}: ${steps.filter(Boolean).join(" ")}`;
}
