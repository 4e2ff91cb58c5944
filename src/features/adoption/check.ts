import type { Using } from "../../migration/migration.js";
import type { Plan } from "../../plan/plan.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { isStandby } from "../../postgres/wal/timeline.js";
import { blocker, type Finding, those } from "../../report/finding.js";
import { readResidents } from "../../state/homes.js";
import { rcdml, say, type Text } from "../../words.js";
import { readTrace } from "./reservation.js";

/** What needs the rows to pass through us. */
export function checkPlan({ transforms = [], extract, schema }: Plan): Finding[] {
  const keys = {
    transforms: transforms.length > 0,
    extract: extract !== undefined,
    "schema.file": typeof schema === "object",
  };
  return Object.keys(keys)
    .filter((key) => keys[key as keyof typeof keys])
    .map((key) =>
      blocker(
        "bad-plan",
        `The plan has ${key}, and a copy is adopted as it is.`,
        say`Take that out of the plan. Or move without reserve, with ${rcdml("run")}.`,
      ),
    );
}

/** A script that is being restored is idle between its statements. */
const RESTORING = `
  select format('pid %s (%s)', pid, application_name) from pg_stat_activity
  where datname = current_database() and application_name !~ '^rcdml ' and (
    application_name = 'pg_restore'
    or application_name = 'psql' and (state = 'active' or state_change > now() - interval '1 s')
       and query ~* '^\\s*(--[^\\n]*\\n\\s*)*(create|alter|copy)\\s')`;

/** Why the target cannot be adopted, if it cannot. */
export async function findUnfitCopy({ source, target, notes }: Connected & Using<"notes">): Promise<Finding[]> {
  const unfit = (problem: Text, fix: Text): Finding[] => [blocker("unfit-copy", problem, fix)];
  if (await isStandby(target))
    return unfit(
      "The target is still in recovery.",
      "Let its recovery end. If it is a standby, promote it, with: select pg_promote();",
    );
  const [restoring] = await target.values<string>(RESTORING);
  if (restoring) return unfit(`The target is still being restored, by ${restoring}.`, "Let that finish.");
  const [ours, theirs] = await Promise.all([readTrace(source), readTrace(target)]);
  return those(
    ...(theirs && theirs.token === ours?.token
      ? []
      : unfit(
          (await readResidents(target)).some((each) => each.notes?.reserved && each.notes.name !== notes?.name) &&
            !theirs
            ? "The target is a copy of another database, which was reserved too."
            : "The target is older than rcdml reserve, or is no copy of this source: it lacks what reserve wrote there.",
          "Make a copy of the source now, and give that as the target. A dump must include the schema rcdml.",
        )),
  );
}
