import { pinned, readTargetPins } from "../../apply/pins.js";
import { IS_UNSTEADY } from "../../apply/suspensions.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { textIn } from "../../postgres/sql/renames.js";

const INHERITED = `
  select conrelid as oid, format('alter table %s validate constraint %I', conrelid::regclass, conname) as validate
  from pg_constraint c
  where contype in ('c', 'n') and coninhcount > 0 and convalidated = $1 and not coalesce(${IS_UNSTEADY}, false) and exists (
    select from pg_inherits join pg_constraint above on above.conrelid = inhparent
    where inhrelid = c.conrelid and above.conname = c.conname and not above.convalidated)`;

type Check = { oid: number; validate: string };

/**
 * A partition that is younger than its parent's NOT VALID check has that check valid. A load sets the parent's aside, and it comes
 * back NOT VALID in every partition. Validating reads the partition, so it is done once the loads are over.
 */
export async function revalidateInheritedChecks({ source, target }: Sides): Promise<void> {
  const valid = new Set((await source.rows<Check>(INHERITED, [true])).map(({ validate }) => textIn(target, validate)));
  if (valid.size === 0) return;
  const pins = await readTargetPins(target);
  for (const { oid, validate } of await target.rows<Check>(INHERITED, [false]))
    if (valid.has(validate))
      await target.run(
        pinned(
          validate,
          pins.filter(({ tables }) => tables.includes(oid)),
        ),
      );
}
