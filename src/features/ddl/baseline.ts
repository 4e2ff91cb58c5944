import { isDeepStrictEqual } from "node:util";
import {
  baselineOf,
  definitionsIn,
  describeDefinition,
  findDivergence,
  readTargetCatalog,
} from "../../catalog/baseline.js";
import type { CatalogDefinition } from "../../catalog/objects.js";
import { tasksThatMade } from "../../copy/queue/revision.js";
import { Difference } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { type Baseline, readBaseline, saveBaseline, type Selection } from "../../state/record.js";
import { rcdml, say, SOURCE, TARGET } from "../../words.js";
import { InTheWay, suspecting } from "./fallback.js";
import type { Revision } from "./revision.js";
import { textIn } from "../../postgres/sql/renames.js";

/** The target's definitions as they were noted, and as they are before a revision. The two differ by what the operator has done. */
export interface Baselines {
  noted: Baseline;
  found: Baseline;
  /** The operator's own parts of the source's objects, such as an index. */
  additions: CatalogDefinition[];
  /** Otherwise a reload is under way, and some definitions wait in the queue. */
  isCopied: boolean;
}

/** Undefined during the first bulk copy. A rollback that an earlier release set up has noted nothing. */
export async function beginBaseline(
  target: Connection,
  { look, before, drift }: Revision,
  { isCopied }: { isCopied: boolean },
): Promise<Baselines | undefined> {
  const noted = await readBaseline(target);
  if (!noted && !isCopied) return undefined;
  const definitions = await readTargetCatalog(target);
  const found = baselineOf(definitions);
  const theirs = definitionsIn(target, look.catalog.definitions);
  const objects = new Set([
    ...theirs.map(({ object }) => object),
    ...drift.tables.map(({ before }) => before && textIn(target, before.label)),
  ]);
  const parts = new Set(theirs.map(({ part }) => part));
  const wasDumped = ({ names: { part } }: CatalogDefinition): boolean =>
    before.tasks.some(({ work }) => work.sql.includes(identifier(part))) ||
    Object.values(before.landmarks.labels).some((labels) => labels.some(([, label]) => label === part));
  const additions = definitions.filter(
    (each) =>
      each.core !== "" && !each.implied && objects.has(each.object) && !parts.has(each.part) && !wasDumped(each),
  );
  return { noted: noted ?? found, found, additions, isCopied };
}

/** A table that is dropped takes its indexes, triggers and policies along, also those that the operator has added. */
export async function requireAdditionsKept(target: Connection, { additions }: Baselines): Promise<void> {
  if (additions.length === 0) return;
  const now = baselineOf(await readTargetCatalog(target));
  const lost = additions.filter(({ object, part }) => !now[object]?.[part]);
  if (lost.length === 0) return;
  throw new InTheWay(
    "schema-not-followed",
    say`Following the ${SOURCE}'s schema change would drop ${listed(lost.map(describeDefinition), 10)}, which only the ${TARGET} has.`,
    say`Nothing is lost. Drop that on the ${TARGET}, run the same command again, and then make it anew.`,
  );
}

/** Each table that a publication of the user's lists, where anybody may be reading that. */
export const PUBLISHED = `
  select json_build_array(pubname, prrelid::regclass, prrelid)::text from pg_publication_rel join pg_publication p on p.oid = prpubid
  where pubname !~ '^rcdml_' and exists (select from pg_replication_slots where database = current_database() and slot_name !~ '^rcdml_')`;

/** A table that is made anew would drop out of them, and its consumers would miss its changes with no error. */
export async function requireStillPublished(target: Connection, before: string[]): Promise<void> {
  const lost = await target.values<string>(
    `select format('%s in the publication %I', was ->> 1, was ->> 0) from unnest($1::json[]) was
     where to_regclass(was ->> 1) is not null and not exists (select from pg_class where oid = (was ->> 2)::oid)`,
    [before],
  );
  if (lost.length === 0) return;
  throw new InTheWay(
    "schema-not-followed",
    say`Following the ${SOURCE}'s schema change would make anew the ${TARGET}'s ${listed(lost, 10)}.`,
    say`Nothing is lost. Change that publication on the ${TARGET} as the ${SOURCE}'s was, or take the table out of it, and run the same command again.`,
  );
}

/** Notes what the revision has changed, and no more. All that it has touched must now be as the source has it. */
export async function endBaseline(
  sides: Sides,
  revision: Revision,
  baselines: Baselines,
  selection: Selection,
): Promise<void> {
  const { look, drift, now: dump } = revision;
  const { noted, found, additions, isCopied } = baselines;
  const definitions = await readTargetCatalog(sides.target);
  const now = baselineOf(definitions);
  const touched = new Set([
    ...[...drift.definitions, ...drift.tables.map(({ label }) => label)].map((label) => textIn(sides.target, label)),
    ...Object.keys({ ...found, ...now }).filter((object) => !isDeepStrictEqual(found[object], now[object])),
  ]);
  // What the operator had changed before is for the cutover to judge.
  const isOperators = (object: string, part: string): boolean =>
    !isDeepStrictEqual(noted[object]?.[part], found[object]?.[part]);
  const entries = [
    ...Object.entries(noted).filter(([object]) => !touched.has(object)),
    ...Object.entries(now).flatMap(([object, parts]) => {
      const kept = Object.entries(noted[object] ?? {}).filter(
        ([part]) => part in parts && isOperators(object, part) && isDeepStrictEqual(found[object]?.[part], parts[part]),
      );
      return touched.has(object) ? [[object, { ...parts, ...Object.fromEntries(kept) }] as const] : [];
    }),
  ];
  await saveBaseline(sides.target, Object.fromEntries(entries));

  if (!isCopied) return;
  const { broken, extra } = await findDivergence(sides, look.catalog.definitions, selection, [], {
    found: definitions,
  });
  const added = new Set(additions.map(({ part }) => part));
  const wrong = [...broken, ...extra.filter(({ part }) => !added.has(part))].filter(
    ({ object, part }) => touched.has(object) && !isOperators(object, part),
  );
  if (wrong.length === 0) return;
  const difference = new Difference(
    "schema-not-followed",
    say`Altering the ${TARGET} has left ${listed([...new Set(wrong.map(describeDefinition))], 10)} other than the ${SOURCE} has it.`,
    say`Nothing is lost. To bring over what has changed, run: ${rcdml("bulk-copy", "--redo")}`,
  );
  throw suspecting(
    difference,
    tasksThatMade(
      dump.tasks,
      wrong.map(({ names }) => names),
    ),
  );
}
