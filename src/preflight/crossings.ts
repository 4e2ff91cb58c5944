import { readUserSession } from "../apply/user-session.js";
import { leavesTablesBehind } from "../catalog/left-behind.js";
import { readReferrers, type Referrer } from "../catalog/references.js";
import type { SourceTables } from "../catalog/source.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Connected } from "../postgres/connect/workers.js";
import { isLeftOut } from "../postgres/sql/identifiers.js";
import { type Finding, those, warning } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { oidsOf } from "../state/tables.js";

const MOST = 20;

type Referrers = Map<string, Referrer>;

/** Whatever ties a table that moves to one that stays, in either direction. */
export async function checkCrossings(
  { servers, source, target }: Connected,
  { chosen, dependents }: SourceTables,
  selection: Selection,
): Promise<Finding[]> {
  if (!leavesTablesBehind(selection)) return [];
  const all = await readReferrers(source, (await readUserSession(servers.source)).searchPath);
  const [excluded, falling] = [new Set(oidsOf(chosen.excluded)), new Set(oidsOf(dependents))];
  const stays = ({ oid, kind, inExcludedSchema }: Referrer): boolean =>
    inExcludedSchema || (kind === "table" ? excluded : falling).has(oid);
  const ownerOf = (referrer: Referrer): Referrer => all.get(referrer.partOf ?? "") ?? referrer;
  const reach = reachOf(all);

  const [staying, moving, both]: [string[], string[], string[]] = [[], [], []];
  for (const referrer of all.values()) {
    const owner = ownerOf(referrer);
    if (isSpokenFor(referrer, owner)) continue;
    const tables = reach(referrer).filter(({ kind }) => kind === "table");
    const [left, moved] = [tables.filter(stays), tables.filter((table) => !stays(table))];
    const crossing = (others: Referrer[]): string => `${referrer.description} (${listed(others.map(labelOf))})`;
    if (stays(owner)) {
      if (moved.length > 0) staying.push(crossing(moved));
    } else if (left.length > 0 && !falling.has(referrer.oid)) {
      if (referrer.kind !== "function") moving.push(crossing(left));
      else if (moved.length > 0) both.push(crossing(tables));
    }
  }

  const drawers = new Map<Referrer, Set<Referrer>>();
  for (const referrer of [...all.values()].filter(({ kind }) => kind === "default"))
    for (const sequence of reach(referrer).filter(({ kind }) => kind === "sequence"))
      drawers.set(sequence, (drawers.get(sequence) ?? new Set<Referrer>()).add(ownerOf(referrer)));
  const shared = [...drawers]
    .filter(([, tables]) => new Set([...tables].map(stays)).size > 1)
    .map(([{ description }, tables]) => `${description} (${listed([...tables].map(labelOf))})`);

  return those(
    staying.length > 0 &&
      warning(
        "crossing",
        `These stay on the source, and use a table that moves: ${listed(staying, MOST)}. From the freeze on, a write to that table fails there, and a read finds only its old rows.`,
        "Move both ends together, or drop or change these before the cutover.",
      ),
    moving.length > 0 &&
      warning(
        "crossing",
        `These move, and use a table whose rows stay on the source: ${listed(moving, MOST)}.`,
        "Give the target that table and the rows that they need, and keep those up to date until the cutover; or move both ends together.",
      ),
    both.length > 0 &&
      warning(
        "crossing",
        `These use both a table that moves and one that stays: ${listed(both, MOST)}.`,
        "Move those tables together, or change these before the cutover.",
      ),
    shared.length > 0 &&
      warning(
        "crossing",
        `These give values both to a table that moves and to one that stays, so the two sides may give the same ones: ${listed(shared, MOST)}.`,
        "If the values must differ, give the tables that stay a sequence of their own.",
      ),
    await checkAdditions(target, all),
  );
}

function labelOf({ schema, name }: Referrer): string {
  return `${schema}.${name}`;
}

/** A view speaks for its query, a trigger for its function, and another warning for a partition in an excluded schema. */
function isSpokenFor({ kind, name, inExcludedSchema }: Referrer, owner: Referrer): boolean {
  return (
    (owner.kind === "view" && name === "_RETURN") ||
    kind === "trigger function" ||
    (kind === "table" && inExcludedSchema)
  );
}

/** The tables and sequences that a definition uses, by itself or through views and functions. */
function reachOf(all: Referrers): (referrer: Referrer) => Referrer[] {
  const queries = new Map(
    [...all.values()].filter(({ name }) => name === "_RETURN").map(({ partOf, uses }) => [partOf, uses]),
  );
  return (start) => {
    const seen = new Set([start]);
    for (const each of seen) {
      if (each !== start && each.kind === "table") continue;
      for (const id of queries.get(each.id) ?? each.uses) seen.add(all.get(id) ?? start);
    }
    return [...seen].filter((each) => each !== start && (each.kind === "table" || each.kind === "sequence"));
  };
}

/** A provider's own are on the target too, or call only the provider's functions on a table that the target lacks. */
async function checkAdditions(target: Connection, all: Referrers): Promise<Finding | false> {
  const added = [...all.values()].filter(
    ({ kind, inExcludedSchema }) => inExcludedSchema && (kind === "trigger" || kind === "policy"),
  );
  if (added.length === 0) return false;
  const present = new Set(
    await target.values<string>(`
      select pg_describe_object(classid, object, 0)
      from (select tableoid, oid, oid from pg_class union all select tableoid, oid, tgrelid from pg_trigger
            union all select tableoid, oid, polrelid from pg_policy) objects (classid, object, relation)
      join pg_class c on c.oid = relation join pg_namespace n on n.oid = relnamespace where ${isLeftOut("schemas", "nspname")}`),
  );
  const lost = added.filter(
    ({ kind, description, partOf, uses }) =>
      !present.has(description) &&
      (kind === "policy" ||
        present.has(all.get(partOf ?? "")?.description ?? "") ||
        !uses.some((id) => all.get(id)?.kind === "trigger function" && all.get(id)?.inExcludedSchema)),
  );
  return (
    lost.length > 0 &&
    warning(
      "definition-left",
      `These are on tables in an excluded schema, so they stay behind, and the target lacks them: ${listed(
        lost.map(({ description }) => description),
        MOST,
      )}.`,
      "If the application needs them, create them on the target: after you have copied those tables' rows, and before it writes to them there.",
    )
  );
}
