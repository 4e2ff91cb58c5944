import type { DefinitionTask } from "../../copy/definitions/definitions.js";
import { listed } from "../../plan/quantities.js";
import { STAGE } from "../../state/tasks.js";
import { joined, say, type Text } from "../../words.js";
import { changedColumns } from "./columns.js";
import { isKind, isRoutine } from "./definitions/dump.js";
import type { Revision } from "./revision.js";

/** What was done, for the log. Undefined if that was nothing to speak of. */
export function describeRevision(
  revision: Revision,
  labels: string[],
  { queued }: { queued: boolean },
): Text | undefined {
  const { look, before, now, survivors, kept, copied, rework, renames, alterations } = revision;
  const labelOf = new Map(look.catalog.tables.map(({ oid, label }) => [oid, label]));
  const isWorthNaming = (task: DefinitionTask): boolean =>
    !isKind("OWNER", "SEQUENCE OWNED BY", "INDEX ATTACH")(task) &&
    !(isKind("TABLE")(task) && copied.has(task.tableOid ?? 0));
  const successors = new Set(survivors.matches.values());
  const made = now.tasks.filter(
    (task) => !successors.has(task) && isWorthNaming(task) && (!queued || task.stage === STAGE.schema),
  );
  // What only follows its table to another name is no news.
  const remade = new Set(now.tasks.flatMap(({ label, work }) => [label, work.address ?? label]));
  const dropped = before.tasks.filter(
    (task) =>
      !survivors.matches.has(task) &&
      isWorthNaming(task) &&
      ![task.label, task.work.address].some((id) => id && remade.has(id)),
  );
  const columns = [...kept.values()].flatMap(({ before, now }) => {
    const changes = changedColumns(before, now, look.missing).map(
      (change) => `${change.kind} ${change.name}${"to" in change ? ` to ${change.to}` : ""}`,
    );
    return changes.length > 0
      ? `${now.label} (${listed(changes, MOST)})`
      : alterations.patched.has(now.oid)
        ? now.label
        : [];
  });
  const replaced = [...survivors.matches].filter(
    ([old, fresh]) => (isRoutine(old) || isKind("DOMAIN", "SERVER")(old)) && old.work.sql !== fresh.work.sql,
  );

  const parts = Object.entries<Text[]>({
    Renamed: renames,
    Altered: [...columns, ...replaced.map(([, { label }]) => label)],
    Added: labels,
    Dropped: dropped.map(({ label }) => label),
    Made: made.map(({ label }) => label),
    [queued ? "To be copied" : "Copied"]: [...copied].map(([oid, why]) => say`${labelOf.get(oid) ?? oid} (it ${why})`),
    "Read the changed rows again of": [...rework].flatMap(([oid, { refetch }]) =>
      refetch ? (labelOf.get(oid) ?? []) : [],
    ),
  }).flatMap(([verb, things]) => {
    const more = things.length > MOST ? ` and ${things.length - MOST} more` : "";
    return things.length > 0 ? say`${verb} ${joined(things.slice(0, MOST), ", ")}${more}.` : [];
  });
  return parts.length > 0 ? say`Followed a schema change. ${joined(parts, " ")}` : undefined;
}

const MOST = 10;
