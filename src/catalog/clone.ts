import { readPins } from "../apply/pins.js";
import { mended } from "../compatibility/compatibility.js";
import { readArchive, requireConvertible } from "../copy/definitions/archive.js";
import { type DefinitionTask, definitionTasks } from "../copy/definitions/definitions.js";
import { withAccess } from "../copy/definitions/ownership.js";
import { annotationsOf, skippedTasks, skipsOf } from "../copy/definitions/skipping.js";
import type { Connected } from "../postgres/connect/workers.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { identifier, IS_USERS_EVENT_TRIGGER, isSafeOnPath, MOVED_EXTENSIONS } from "../postgres/sql/identifiers.js";
import { measureTables } from "../postgres/sql/pages.js";
import { loadParser } from "../postgres/sql/syntax.js";
import type { Selection, UserSession } from "../state/record.js";
import { oidsOf } from "../state/tables.js";
import { learnBothWays, renamedEntries } from "./renames.js";
import { findAlike } from "./same-form.js";
import type { SourceTables } from "./source.js";

/** The schemas of extensions whose `=` some definition uses. */
const OPERATORS = `
  select 'pg_catalog, ' || string_agg(distinct oprnamespace::regnamespace::text, ', ') from pg_operator o
  where oprname = '=' and o.oid >= 16384
    and exists (select from pg_depend where refclassid = o.tableoid and refobjid = o.oid
                  and classid = any ('{pg_class, pg_rewrite, pg_trigger, pg_constraint, pg_attrdef, pg_policy}'::regclass[]))
    and ${isSafeOnPath("o.oprnamespace")}`;

export interface Cloning {
  selection: Selection;
  session: UserSession;
  /** From `dumpSchema`. */
  archive: Buffer;
  catalog: SourceTables;
  /** An earlier plan's objects are on the target. */
  again: boolean;
  /** The target has all these already, and each of them may be dropped there when the source drops it. */
  adopting?: boolean;
}

/** The source's definitions, as tasks for the target. */
export async function cloneDefinitions(
  sides: Connected,
  { selection, session, archive, catalog, again, adopting }: Cloning,
): Promise<DefinitionTask[]> {
  const { source, target, servers } = sides;
  // An extension may be new.
  await learnBothWays(sides, selection);
  const [sizes, pins, operators, unwanted, present, self, behind, alike] = await Promise.all([
    measureTables(source, oidsOf(catalog.tables)),
    readPins(source, session, { into: target }),
    source.value<string | null>(OPERATORS),
    source.values<number>(`
      select oid from pg_extension except select oid from ${MOVED_EXTENSIONS} moved
      union all select oid from pg_event_trigger e where not (${IS_USERS_EVENT_TRIGGER})`),
    target.rows<{ kind: string; name: string }>(
      `select 'SCHEMA' as kind, nspname as name from pg_namespace union all select 'EXTENSION', extname from pg_extension
       union all select 'DEFAULT ACL', pg_get_userbyid(defaclrole) from pg_default_acl`,
    ),
    again ? undefined : target.value<string>("select current_user"),
    source.values<string>(`
      select nspname from pg_namespace n join pg_depend on (classid, objid, deptype) = (n.tableoid, n.oid, 'e')
      where refobjid not in (select oid from ${MOVED_EXTENSIONS} moved)`),
    again ? new Set<string>() : findAlike(sides),
    loadParser(),
  ]);
  const weights = new Map([...sizes].map(([oid, { bytes }]) => [oid, bytes]));
  const context = {
    weights,
    pins,
    operators,
    unwanted,
    present: adopting ? [] : present,
    self,
    leftOut: catalog.dependents,
    attachLast: again,
  };
  // The schema that an extension made stays behind with it.
  const entries = readArchive(archive, sides).filter(
    ({ schema, tag }) => !behind.some((name) => name === schema || tag === `SCHEMA ${identifier(name)}`),
  );
  const placed = (await renamedEntries(sides, entries, selection.tables.within)).map((entry) =>
    selection.tablespaces === "drop" && entry.tablespace ? { ...entry, tablespace: "" } : entry,
  );
  const all = definitionTasks(
    withAccess(mended(placed, [majorOf(servers.source), majorOf(servers.target)]), selection),
    context,
  );
  const skipped = new Set(skippedTasks(all, skipsOf(selection)));
  const tasks = keepingAlike(
    all.filter((task) => !skipped.has(task)),
    alike,
  );
  requireConvertible(tasks, sides);
  return tasks;
}

/** What the target has already is not made, nor dropped by `abort`. It gets the source's owner and grants, if it is ours to alter. */
function keepingAlike(tasks: DefinitionTask[], alike: Set<string>): DefinitionTask[] {
  const kept = new Set(tasks.filter(({ work }) => alike.has(work.address ?? "")));
  const annotations = new Set(annotationsOf(tasks, [...kept]));
  return tasks.map((task) => {
    if (kept.has(task)) return { ...task, done: true, work: { ...task.work, ours: false } };
    return annotations.has(task) ? { ...task, work: { ...task.work, optional: true } } : task;
  });
}
