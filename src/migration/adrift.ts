import { Refusal } from "../errors.js";
import { blocker, type Finding } from "../report/finding.js";
import type { Migration } from "./migration.js";

export function findAdrift({ record }: Migration): Finding | false {
  return (
    record.adrift &&
    blocker(
      "A repair has not finished, so some tables on the target are out of date.",
      "To go on with it, run: rcdml repair",
    )
  );
}

export function requireNoneAdrift(migration: Migration): void {
  const found = findAdrift(migration);
  if (found) throw new Refusal(`${found.problem}\n${found.fix}`);
}
