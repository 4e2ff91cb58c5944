import { listed } from "../../plan/quantities.js";
import { blocker, type Finding } from "../../report/finding.js";
import { say, SOURCE, TARGET } from "../../words.js";
import { columnsNamed, type Layout, type Node, reachedFrom } from "./layout.js";
import { joining } from "./links.js";
import {
  among,
  at,
  type Condition,
  isOnWalk,
  PLACE,
  type Place,
  type Selection,
  stepTo,
  textsOf,
  walk,
} from "./membership.js";
import { imageOf, inBatches, type Workplace } from "./rows.js";

/** The rows of shared tables that these rows refer to, at any depth. */
export function referredToBy({ nodes }: Layout, selection: Selection): Selection {
  const isShared = ({ role }: Node): boolean => role === "shared";
  return new Map(
    nodes.filter(isShared).flatMap((node) => {
      const below = reachedFrom([node], ({ referrers }) => referrers.map(({ child }) => child).filter(isShared));
      const links = [...below].flatMap(({ referrers }) => referrers);
      const starts = links.flatMap((link) => {
        const condition = selection.get(link.child);
        const referred = `exists (select from ${link.child.rows} c where ${condition?.("c")} and ${joining(link, "c", "p")})`;
        return condition ? `${stepTo(link.parent, "p")} from ${link.into} p where ${referred}` : [];
      });
      const walked = walk(
        starts,
        links.filter(({ child }) => below.has(child)),
        "up",
      );
      return starts.length > 0 ? [[node, (row: string): string => isOnWalk(node, row, walked)] as const] : [];
    }),
  );
}

export interface Matching {
  /** Keeps the target's rows from being deleted until our commit. Replica mode does not. */
  locks: boolean;
  /** Is given the rows that the target lacks, as the source finds them and as the target would. */
  onLacking: (node: Node, onSource: Condition, onTarget: Condition) => Promise<void>;
}

/** Looks on the target for the shared rows that these rows refer to, and reports those that differ there. */
export async function matchShared(
  place: Workplace,
  selection: Selection,
  { locks, onLacking }: Matching,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const [node, condition] of referredToBy(place.layout, selection)) {
    const { key, lookup, label } = node.table;
    const names =
      [key, lookup].find(({ length }) => length > 0) ?? node.referrers[0]?.pairs.map(({ parent }) => parent) ?? [];
    type Row = Place & { key: string[]; hash: string };
    const select = `select ${PLACE}, ${textsOf(names, "t")} as key, ${imageOf(place, node).hash}::text as hash from ${node.rows} t`;
    const having = (rows: Row[]): Condition =>
      among(
        columnsNamed(node, names),
        rows.map((row) => row.key),
      );
    const idOf = (row: Row): string => JSON.stringify(row.key);
    const differing: string[] = [];

    await inBatches<Row>(place.source, `${select} where ${condition("t")}`, async (rows) => {
      const present = await place.target.rows<Row>(
        `${select} where ${having(rows)("t")} ${locks ? "for key share of t" : ""}`,
      );
      const hashes = new Map(present.map((row) => [idOf(row), row.hash]));
      const unlike = rows.filter((row) => (hashes.get(idOf(row)) ?? row.hash) !== row.hash);
      if (differing.length < 10) differing.push(...unlike.map((row) => `(${row.key.join(", ")})`));
      const lacking = rows.filter((row) => !hashes.has(idOf(row)));
      if (lacking.length > 0) await onLacking(node, at(node, lacking), having(lacking));
    });
    if (differing.length > 0)
      findings.push(
        blocker(
          "tenant-shared",
          say`The tenant refers to rows of the shared table ${label} that differ on the ${TARGET}: (${names.join(", ")})=${listed(differing, 5)}.`,
          say`rcdml changes no shared row. Make them equal on the ${SOURCE} and the ${TARGET}. If they may differ, leave the table out, with: tables: { exclude: [${label}] }`,
        ),
      );
  }
  return findings;
}
