import { Refusal } from "../../errors.js";
import { blocker, type Finding } from "../../report/finding.js";
import type { Migration } from "../migration.js";

export function findAwaitingRepair({ record }: Migration): Finding | false {
  return (
    record.awaitsRepair &&
    blocker(
      "A repair has not finished, so some tables on the target are out of date.",
      "To go on with it, run: rcdml repair",
    )
  );
}

export function requireNoneAwaitsRepair(migration: Migration): void {
  const found = findAwaitingRepair(migration);
  if (found) throw new Refusal(`${found.problem}\n${found.fix}`);
}
