import type { PassResult } from "../../apply/pass.js";
import { analyzeTables, pinned, readPins } from "../../apply/pins.js";
import { readUserSession } from "../../apply/user-session.js";
import type { Part } from "../../catalog/parts.js";
import type { Chosen } from "../../catalog/selection.js";
import {
  agreeing,
  type Disagreement,
  findDisagreements,
  levelling,
  markOf,
  type Parts,
  type Step,
} from "../../catalog/watch.js";
import { ownerOf, type Ownership } from "../../copy/definitions/ownership.js";
import type { Migration, Using } from "../../migration/migration.js";
import { requireSameTables } from "../../migration/schema/schema-changes.js";
import { beginWatch, namesOf, readBothSides, readTargetSide } from "../../migration/schema/watching.js";
import { mergeUpTo } from "../../migration/syncing/catch-up.js";
import { listed } from "../../plan/quantities.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { withoutDefaults } from "../../postgres/sql/default-privileges.js";
import { HOME } from "../../postgres/sql/home.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import type { Lsn } from "../../postgres/wal/lsn.js";
import { hasRawCopy, type TablePair } from "../../state/tables.js";
import { saveWatch, type Watch } from "../../state/watch.js";
import { joined, say, TARGET, type Text } from "../../words.js";
import { renewExtract } from "./rows/copying.js";
import { type Renaming, textIn } from "../../postgres/sql/renames.js";

/** Tells every command that what it knows of the definitions is out of date. */
const REVISED = `update ${HOME}.migration set revisions = revisions + 1`;

/**
 * For a target that the operator defines: makes a deploy's indexes, constraints, triggers, policies, defaults and functions there,
 * where the table is the same. What is left stays on the watch, and stops the cutover. After a kill, it finds what is still to do.
 */
export async function followParts(migration: Migration): Promise<PassResult> {
  const { source, target, record, emit } = migration;
  const watch = await beginWatch(migration, { made: true });
  let position = 0n;
  const { catalog, now } = await readBothSides(migration, async () => void (position = await migration.mark()));
  await requireSameTables(migration, catalog);
  const pairs = [...(await migration.pairs()).values()];
  const reshaped = new Set(pairs.filter(hasRawCopy).map(({ table }) => table.label));
  const changes = findDisagreements(watch, now).filter(({ changed }) => changed === "source");
  const due = changes.filter((change) => migration.mayFollowSchema && isFollowable(change, watch, now, reshaped));

  const failures = new Map<string, Text>();
  const { early, late } = levelling(due);
  await runAll(migration, early, failures);
  // A constraint holds only for rows that are as new as itself.
  migration.checkedTo = position;
  const merged = await mergeUpTo(migration, position);
  const made = late.filter(({ name }) => !failures.has(name));
  const tablesWith = (kinds: RegExp): Set<string | null> =>
    new Set(made.flatMap(({ kind, table }) => (kinds.test(kind) ? table : [])));
  const constrained = tablesWith(/constraint|unique|NOT NULL|parent/);
  await renewFiles(migration, pairsBelow(target, catalog.chosen, pairs, constrained), position);
  const pins = await readPins(source, record.selection.session ?? (await readUserSession(migration.servers.source)), {
    into: target,
  });
  const making = made.map((part) => {
    const called = pins.filter(({ signature }) =>
      part.create?.includes(signature.slice(0, signature.indexOf("(") + 1)),
    );
    const computes = /index|constraint/.test(part.kind);
    return { names: [part.name], sql: pinned(creationOf(part, record.selection), computes ? called : []) };
  });
  await runAll(migration, making, failures);
  const indexed = pairsBelow(target, catalog.chosen, pairs, tablesWith(/index|statistics/));
  await analyzeTables(
    target,
    indexed.map(({ into }) => into),
  );

  const after = { source: now.source, target: due.length > 0 ? await readTargetSide(migration, catalog) : now.target };
  const followed = namesOf(due).filter((name) => !failures.has(name));
  const open = findDisagreements(watch, after).filter(({ name }) => !followed.includes(name));
  await target.run(REVISED);
  await saveWatch(target, agreeing(after, catalog, watch, open));
  await migration.load();
  if (followed.length > 0)
    emit({ type: "note", code: "schema-followed", message: `Followed a schema change: ${listed(followed, 10)}.` });
  const left = open.flatMap(({ name, changed }) => (changed === "source" ? name : []));
  if (left.length > 0)
    emit({
      type: "warning",
      code: "schema-not-followed",
      message: joined(
        [
          say`Not followed, so the cutover will stop until you have done likewise on the ${TARGET}: ${listed(left, 10)}.`,
          ...[...failures]
            .filter(([name]) => left.includes(name))
            .slice(0, 3)
            .map(([name, why]) => say`For ${name}: ${why}.`),
        ],
        " ",
      ),
    });
  return merged;
}

function isFollowable(
  { name, source, target }: Disagreement,
  watch: Watch,
  now: Parts,
  reshaped: Set<string>,
): boolean {
  const { table, routine, create } = (source ?? target) as Part;
  // The operator had one of that name before the source did.
  if (create === null || (watch.source[name] === undefined && watch.target?.[name] !== undefined)) return false;
  // An index or a stored column may hold what the old function gave.
  if (routine) return !target || (markOf(target) === watch.source[name] && !(source && target.routine?.immutable));
  if (table === null) return true;
  const [theirs, ours] = [now.source, now.target].map((parts) => parts.get(`the columns of ${table}`)?.sum);
  return theirs === ours && !reshaped.has(table);
}

/** A function may run with its owner's rights, so it must not be left as ours. */
function creationOf({ create, routine }: Part, access: Ownership): string {
  if (!routine) return `${create}`;
  const owner = identifier(ownerOf(routine.owner, access));
  return withoutDefaults(`${create}; alter routine ${routine.signature} owner to ${owner}`);
}

/** Those that hold the rows of the tables with these labels. */
function pairsBelow(
  target: Renaming,
  { tables, ancestors }: Chosen,
  pairs: TablePair[],
  labels: Set<string | null>,
): TablePair[] {
  const byOid = new Map([...tables, ...ancestors].map((table) => [table.oid, table]));
  const isBelow = (oid: number): boolean =>
    labels.has(textIn(target, byOid.get(oid)?.label ?? "")) || (byOid.get(oid)?.parents ?? []).some(isBelow);
  return pairs.filter(({ table }) => table.logged && isBelow(table.oid));
}

/** An extract's old rows need not fit a new constraint. */
async function renewFiles(migration: Migration, pairs: TablePair[], position: Lsn): Promise<void> {
  const { source, target, features } = migration;
  const extract = features.extract.of(migration);
  if (!extract || pairs.length === 0) return;
  await extract.begin({ anew: false });
  for (const pair of pairs)
    await target.transaction(() => renewExtract({ source, target, snapshot: { position } }, extract, pair));
  await extract.complete();
}

/** Each in a transaction of its own. One may need another, so those that fail are tried again while any succeeds. */
async function runAll(
  migration: Using<"target" | "plan" | "load">,
  statements: Step[],
  failures: Map<string, Text>,
): Promise<void> {
  const { target, plan } = migration;
  for (let left = statements, before = Infinity; left.length < before;) {
    before = left.length;
    for (const { names, sql } of left) {
      names.forEach((name) => failures.delete(name));
      await target
        .run(`set local lock_timeout = ${Math.ceil(plan.wait.transactions)}; ${sql}; ${REVISED}`)
        .catch((error: unknown) => {
          if (!(error instanceof ServerError)) throw error;
          names.forEach((name) => failures.set(name, error.problem));
        });
    }
    left = left.filter(({ names }) => names.some((name) => failures.has(name)));
  }
  if (statements.length > 0) await migration.load();
}
