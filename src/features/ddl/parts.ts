import type { PassResult } from "../../apply/pass.js";
import { analyzeTables, pinned, readPins } from "../../apply/pins.js";
import { readUserSession } from "../../apply/user-session.js";
import type { Part } from "../../catalog/parts.js";
import { agreeing, type Disagreement, findDisagreements, markOf, type Parts } from "../../catalog/watch.js";
import { granteeOf, ownerOf, type Ownership } from "../../copy/ownership.js";
import { mergeUpTo } from "../../migration/catch-up.js";
import type { Migration } from "../../migration/migration.js";
import { requireSameTables } from "../../migration/schema-changes.js";
import { beginWatch, namesOf, readBothSides, readTargetSide } from "../../migration/watching.js";
import { listed } from "../../plan/quantities.js";
import { withoutDefaults } from "../../postgres/default-privileges.js";
import { identifier } from "../../postgres/identifiers.js";
import { ServerError } from "../../postgres/sqlstate.js";
import { isMirrored } from "../../state/tables.js";
import { saveWatch, type Watch } from "../../state/watch.js";

/** Tells every command that what it knows of the definitions is out of date. */
const REVISED = "update rcdml.migration set revisions = revisions + 1";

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
  const reshaped = new Set(pairs.filter(isMirrored).map(({ table }) => table.label));
  const changes = findDisagreements(watch, now).filter(({ changed }) => changed === "source");
  const due = changes.filter((change) => migration.mayFollowSchema && isFollowable(change, watch, now, reshaped));

  const failures = new Map<string, string>();
  const dropping = due.flatMap(({ name, source, target }) =>
    target?.drop && !(source && target.routine) ? { name, sql: target.drop } : [],
  );
  await runAll(migration, dropping, failures);
  // A constraint holds only for rows that are as new as itself.
  migration.checkedTo = position;
  const merged = await mergeUpTo(migration, position);
  const made = due.flatMap(({ name, source }) => (source && !failures.has(name) ? source : []));
  const pins = await readPins(source, record.selection.session ?? (await readUserSession(migration.servers.source)), {
    ofAnyOwner: true,
  });
  const making = made.map((part) => {
    const called = pins.filter(({ signature }) =>
      part.create?.includes(signature.slice(0, signature.indexOf("(") + 1)),
    );
    const computes = /index|constraint/.test(part.kind);
    return { name: part.name, sql: pinned(creationOf(part, record.selection), computes ? called : []) };
  });
  await runAll(migration, making, failures);
  const analyzed = new Set(made.flatMap(({ kind, table }) => (/index|statistics/.test(kind) ? table : [])));
  await analyzeTables(
    target,
    [...catalog.chosen.tables, ...catalog.chosen.ancestors].flatMap((table) =>
      analyzed.has(table.label) ? (pairs.find((pair) => pair.table.oid === table.oid)?.into ?? table) : [],
    ),
  );

  const after = { source: now.source, target: due.length > 0 ? await readTargetSide(migration, catalog) : now.target };
  const followed = namesOf(due).filter((name) => !failures.has(name));
  const open = findDisagreements(watch, after).filter(({ name }) => !followed.includes(name));
  await target.run(REVISED);
  await saveWatch(target, agreeing(after, catalog, watch, open));
  await migration.load();
  if (followed.length > 0) emit({ type: "note", message: `Followed a schema change: ${listed(followed, 10)}.` });
  const left = open.flatMap(({ name, changed }) => (changed === "source" ? name : []));
  if (left.length > 0)
    emit({
      type: "warning",
      message: [
        `Not followed, so the cutover will stop until you have done likewise on the target: ${listed(left, 10)}.`,
        ...[...failures].slice(0, 3).map(([name, why]) => `For ${name}: ${why}.`),
      ].join(" "),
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
  if (create === null) return false;
  // An index or a stored column may hold what the old function gave.
  if (routine) return !target || (markOf(target) === watch.source[name] && !(source && target.routine?.immutable));
  const [theirs, ours] = [now.source, now.target].map((parts) => parts.get(`the columns of ${table}`)?.sum);
  return theirs === ours && !reshaped.has(table ?? "");
}

/** A function runs as its owner has allowed, so it must not be left as ours, or open to all. */
function creationOf({ create, routine }: Part, access: Ownership): string {
  if (!routine) return `${create}`;
  const { signature, owner, callers } = routine;
  const grants = (callers ?? []).map(
    (role) => `grant execute on routine ${signature} to ${identifier(granteeOf(role, access))}`,
  );
  return withoutDefaults(
    [
      create,
      ...(callers && access.grants !== "drop" ? [`revoke all on routine ${signature} from public`, ...grants] : []),
      `alter routine ${signature} owner to ${identifier(ownerOf(owner, access))}`,
    ].join(";"),
  );
}

/** Each in a transaction of its own. One may need another, so those that fail are tried again while any succeeds. */
async function runAll(
  migration: Migration,
  statements: { name: string; sql: string }[],
  failures: Map<string, string>,
): Promise<void> {
  const { target, plan } = migration;
  for (let left = statements, before = Infinity; left.length < before;) {
    before = left.length;
    for (const { name, sql } of left) {
      failures.delete(name);
      await target
        .run(`set local lock_timeout = ${Math.ceil(plan.wait.transactions)}; ${sql}; ${REVISED}`)
        .catch((error: unknown) => {
          if (!(error instanceof ServerError)) throw error;
          failures.set(name, error.message.split("\n")[0] ?? "");
        });
    }
    left = left.filter(({ name }) => failures.has(name));
  }
  if (statements.length > 0) await migration.load();
}
