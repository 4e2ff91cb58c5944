import { LOCK } from "../../postgres/locks/advisory.js";
import { asWarnings, type Finding, requireNoBlockers } from "../../report/finding.js";
import { findUnfit } from "./fit.js";
import type { Link } from "./layout.js";
import type { Selection } from "./membership.js";
import { insertRows, type Workplace } from "./rows.js";
import { matchShared } from "./shared.js";

export interface Terms {
  /** A shared row that differs stops the work. Until the cutover it may only be on its way to the other server. */
  isFinal: boolean;
  /** Every foreign key is checked, and not only those whose rows we do not bring. */
  isThorough?: boolean;
  /** A rollback is not held up by a collision that is still to come. */
  isBack: boolean;
}

/**
 * The last step before rows are committed on the target: adds the shared rows that they need, and checks what replica mode
 * does not. Each side is given its own way to find them. Returns the warnings.
 */
export async function admit(
  place: Workplace,
  rows: Record<"source" | "target", Selection>,
  terms: Terms,
): Promise<Finding[]> {
  const { target } = place;
  const written = [...rows.target];
  const differing = await matchShared(place, rows.source, {
    locks: true,
    async onLacking(node, onSource, onTarget) {
      // Another tenant's move may be adding the same rows.
      await target.run(`select pg_advisory_xact_lock(${LOCK.sharedRows})`);
      if (await target.value<boolean>(`select exists (select from ${node.rows} t where ${onTarget("t")})`))
        throw new AddedMeanwhile();
      await insertRows(place, node, onSource);
      written.push([node, onTarget]);
    },
  });
  const unfit = await Promise.all(
    written.map(([node, condition]) => {
      const { indexes, links, unmet, sequences, pins } = place.demandsOf(node);
      return findUnfit(
        target,
        { node, from: `${node.rows} t where ${condition("t")}` },
        {
          sequences,
          pins,
          indexes: indexes.filter(({ deferrable }) => deferrable),
          links: terms.isThorough ? [...new Set([...links.filter(isTelling), ...unmet])] : unmet,
        },
      );
    }),
  );
  const findings = [...(terms.isFinal ? differing : []), ...unfit.flat()];
  const isWaived = ({ code }: Finding): boolean =>
    terms.isBack && (code === "tenant-sequence" || code === "tenant-shared");
  requireNoBlockers(findings.filter((finding) => !isWaived(finding)));
  return asWarnings(findings);
}

/** A row is found by its only deciding link, so that cannot be broken. */
function isTelling({ validated, isSure, child }: Link): boolean {
  return validated && !(isSure && child.deciding.length > 0);
}

/** The work is to be begun again. */
export class AddedMeanwhile extends Error {}
