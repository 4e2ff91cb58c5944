import { describeTenant } from "../../plan/names.js";
import type { TenantPlan } from "../../plan/plan.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { blocker, type Finding, those } from "../../report/finding.js";
import { listedTables } from "../../state/tables.js";
import { refuseStrays } from "./boundary.js";
import { columnsNamed, type Layout, type Link } from "./layout.js";
import { isGiven } from "./links.js";
import { referringTo, refersToOwned, tableOf, textsOf } from "./membership.js";
import { holdingRows } from "./removal.js";
import { inBatches } from "./rows.js";

/** The target's rows that pass for the tenant's, or would once it is there. Nothing could tell them from those that we write. */
export async function findOccupied(
  { source, target, layout }: Sides & { layout: Layout },
  tenant: TenantPlan,
): Promise<Finding[]> {
  const held = await holdingRows(target, layout, layout.owned);
  const strays = new Set<Link>();
  for (const link of layout.owned
    .flatMap(({ links }) => links)
    .filter(({ validated, parent }) => !validated && parent.role === "owned")) {
    const { child, pairs } = link;
    const orphans = `
      select distinct ${textsOf(
        pairs.map((pair) => pair.child),
        "t",
      )} as texts from ${child.rows} t
      where ${isGiven(link, "t")} and not ${referringTo(link, "t", () => "true")}`;
    const look = async (rows: { texts: string[] }[]): Promise<void> => {
      const values = tableOf(
        columnsNamed(
          child,
          pairs.map((pair) => pair.child),
        ),
        rows.map(({ texts }) => texts),
      );
      if (
        await source.value<boolean>(`select exists (select from ${values} t where ${refersToOwned(layout, link, "t")})`)
      )
        strays.add(link);
    };
    await target.transaction(() => inBatches(target, orphans, look));
  }
  return those(
    ...[...strays].map(refuseStrays),
    held.length > 0 &&
      blocker(
        "target-not-empty",
        `The target already has rows of ${describeTenant(tenant)}, in ${listedTables(
          held.map(({ table }) => table),
          10,
        )}.`,
        "First find out which server the application uses for this tenant. If it is the target, change nothing: the move is done, or the two are swapped.\nIf they are another tenant's with the same key, use another target: keys are never renumbered. Only if they are a stale copy, delete them there.",
      ),
  );
}
