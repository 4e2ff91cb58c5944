import { pinned, readPins } from "../../apply/pins.js";
import { IS_UNSTEADY } from "../../apply/suspensions.js";
import { takingStyles } from "../../apply/user-session.js";
import { Refusal } from "../../errors.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { alterPolitely } from "../../postgres/locks/locks.js";
import { belongsToExtension, isUserSchema, literal } from "../../postgres/sql/identifiers.js";
import { textIn } from "../../postgres/sql/renames.js";
import type { UserSession } from "../../state/record.js";
import type { Relation } from "../../state/tables.js";
import { say, TARGET, type Text } from "../../words.js";

const CHECKS = `
  select t.oid, nspname as schema, relname as name, t.oid::regclass::text as label, quote_ident(conname) as check,
         pg_get_constraintdef(c.oid) as definition, obj_description(c.oid, 'pg_constraint') as comment
  from pg_constraint c join pg_class t on t.oid = conrelid join pg_namespace n on n.oid = relnamespace
  where contype = 'c' and coninhcount = 0 and convalidated = $1 and relkind in ('r', 'p') and c.oid >= 16384
    and ${isUserSchema("nspname")} and not ${belongsToExtension("t.oid")} and ${IS_UNSTEADY}`;

type Check = Relation & { check: string; definition: string; comment: string | null };

/**
 * A check that reads another table, or the clock, may fail on a row that the source has. So a clone has it NOT VALID during the
 * move, which lets each load and merge set it aside.
 */
export async function loosenChecks({ source, target }: Sides): Promise<void> {
  const theirs = await validOnSource({ source, target });
  for (const { label, check, definition, comment } of theirs.size > 0 ? await target.rows<Check>(CHECKS, [true]) : []) {
    if (!theirs.has(`${label} ${check}`)) continue;
    await target.run(`
      alter table ${label} drop constraint ${check};
      alter table ${label} add constraint ${check} ${definition} not valid;
      comment on constraint ${check} on ${label} is ${comment === null ? "null" : literal(comment)}`);
  }
}

/** After Go Live, since it reads those tables whole. It blocks no write. Returns a warning for each that stays NOT VALID. */
export async function validateChecks(
  { source, target }: Sides,
  session: UserSession,
  patience: number,
): Promise<Text[]> {
  const loose = await target.rows<Check>(CHECKS, [false]);
  if (loose.length === 0) return [];
  const valid = await validOnSource({ source, target });
  const pins = await readPins(target, session);
  const warnings: Text[] = [];
  for (const table of loose.filter(({ label, check }) => valid.has(`${label} ${check}`))) {
    const validate = `alter table ${table.label} validate constraint ${table.check};`;
    const sql = takingStyles(session) + validate;
    const needed = pins.filter(({ tables }) => tables.includes(table.oid));
    await alterPolitely(target, table, pinned(sql, needed), patience).catch((error: unknown) => {
      if (!(error instanceof ServerError || error instanceof Refusal)) throw error;
      warnings.push(
        say`The check ${table.check} of ${table.label} holds for new rows, and stays NOT VALID: ${error.problem}. To try again, on the ${TARGET}: ${validate}`,
      );
    });
  }
  return warnings;
}

/** Each by its table's name on the target, and its own. */
async function validOnSource({ source, target }: Sides): Promise<Set<string>> {
  const checks = await source.rows<Check>(CHECKS, [true]);
  return new Set(checks.map(({ label, check }) => `${textIn(target, label)} ${check}`));
}
