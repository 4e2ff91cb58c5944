import { Refusal } from "../../errors.js";
import { blocker, type Finding } from "../../report/finding.js";
import { rcdml, say, TARGET } from "../../words.js";
import type { Using } from "../migration.js";

export function findAwaitingRepair({ record }: Using<"record">): Finding | false {
  return (
    record.awaitsRepair &&
    !record.selection.adopted?.pending &&
    blocker(
      "repair-unfinished",
      say`A repair has not finished, so some tables on the ${TARGET} are out of date.`,
      say`To go on with it, run: ${rcdml("repair")}`,
    )
  );
}

export function requireNoneAwaitsRepair(migration: Using<"record">): void {
  const found = findAwaitingRepair(migration);
  if (found) throw new Refusal(found.code, found.problem, found.fix);
}
