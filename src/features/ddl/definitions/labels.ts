import { Connection } from "../../../postgres/connect/connection.js";
import { literal } from "../../../postgres/sql/identifiers.js";
import { saveLandmarks } from "../../../state/record.js";
import { REPLAN } from "../../../state/tasks.js";
import { Dump, isKind, nameOf, oidOf } from "./dump.js";
import type { Matches } from "./matching.js";

/**
 * Gives the target's enums their new labels. A label cannot be used in the transaction that adds it, so this commits by itself,
 * and comes first. It changes no row and hides none.
 */
export async function addLabels(target: Connection, before: Dump, now: Dump, matches: Matches): Promise<string[]> {
  const labels = { ...before.landmarks.labels };
  const added = [...matches.keys()].filter(isKind("TYPE")).flatMap((type) => {
    const [old, fresh = []] = [labels[oidOf(type)], now.landmarks.labels[oidOf(type)]];
    if (!old) return [];
    labels[oidOf(type)] = fresh;
    return fresh.flatMap(([oid, label], at) => {
      if (old.some(([known]) => known === oid)) return [];
      const [earlier, first] = [fresh[at - 1], old[0]];
      const place = earlier ? `after ${literal(earlier[1])}` : first ? `before ${literal(first[1])}` : "";
      const what = `the label ${literal(label)} to ${type.label}`;
      return {
        what,
        onError: `Cannot add ${what}`,
        sql: `alter type ${nameOf(type)} add value if not exists ${literal(label)} ${place}`,
      };
    });
  });
  if (added.length === 0) return [];
  await target.transaction(async () => {
    await target.batch(added);
    await saveLandmarks(target, { ...before.landmarks, labels });
  }, REPLAN);
  return added.map(({ what }) => what);
}
