import type { Transform } from "../../../plan/plan.js";
import { listed } from "../../../plan/quantities.js";
import type { Connection } from "../../../postgres/connect/connection.js";
import { identifier } from "../../../postgres/sql/identifiers.js";
import { shapedLike } from "../sql.js";
import type { Dedupe, TransformedDefinition } from "../state.js";
import { onTrial, runAsWritten } from "./query.js";
import { Unfit } from "./unfit.js";

const DIRECTION = /(\s+collate\s+(?:"[^"]*"|[\w.])+)?(\s+(?:asc|desc))?(\s+nulls\s+(?:first|last))?\s*$/i;

/** Cuts an ORDER BY list at its own commas. */
function orderTerms(keep: string): string[] {
  const terms = [""];
  let depth = 0;
  for (const token of keep.match(/'[^']*'|"[^"]*"|[^]/g) ?? []) {
    depth += Number(token === "(" || token === "[") - Number(token === ")" || token === "]");
    if (token === "," && depth === 0) terms.push("");
    else terms[terms.length - 1] += token;
  }
  return terms;
}

/** The order is tried as an index, which is what it becomes, and which admits only what depends on the row alone. */
export async function parseDedupe(
  target: Connection,
  transformed: TransformedDefinition,
  { by, keep }: NonNullable<Transform["dedupe"]>,
): Promise<Dedupe> {
  for (const name of by) {
    const column = transformed.columns.find((each) => each.name === name);
    if (!column)
      throw new Unfit(
        `is de-duplicated by ${identifier(name)}, which it does not give`,
        `Choose from: ${listed(
          transformed.columns.map((each) => each.name),
          30,
        )}.`,
      );
    if (column.hashed !== "value")
      throw new Unfit(
        `is de-duplicated by ${identifier(name)}, whose type ${column.type} cannot be hashed`,
        "Give that column another type.",
      );
  }
  const terms = (keep === undefined ? [] : orderTerms(keep)).map((term) => ({
    expression: term.replace(DIRECTION, ""),
    direction: DIRECTION.exec(term)?.[0].trim() ?? "",
  }));
  if (terms.some(({ expression }) => /^\s*\d+\s*$/.test(expression)))
    throw new Unfit("has a number in dedupe.keep", "Name the column.");
  return onTrial(target, async () => {
    await target.run(`create temporary table rcdml_trial ${shapedLike(transformed)}`);
    const list = [...by.map(identifier), ...terms.map(({ expression, direction }) => `(${expression}) ${direction}`)];
    await runAsWritten(
      target,
      transformed.settings,
      `create index rcdml_order on pg_temp.rcdml_trial (${list.join(", ")})`,
    );
    const parsed = await target.rows<{ expression: string; bounded: boolean }>(
      `select pg_get_indexdef(attrelid, attnum, false) as expression, attlen > 0 or atttypid = 'numeric'::regtype as bounded
       from pg_attribute where attrelid = 'pg_temp.rcdml_order'::regclass and attnum > $1 order by attnum`,
      [by.length],
    );
    return { by, keep: parsed.map((term, index) => ({ ...term, direction: terms[index]?.direction ?? "" })) };
  });
}
