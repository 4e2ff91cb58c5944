import type { Transform } from "../../../plan/plan.js";
import { listed } from "../../../plan/quantities.js";
import type { Connection } from "../../../postgres/connect/connection.js";
import { identifier } from "../../../postgres/sql/identifiers.js";
import { loadParser, Sql } from "../../../postgres/sql/syntax.js";
import { shapedLike } from "../sql.js";
import type { Dedupe, TransformedDefinition } from "../state.js";
import { onTrial, runAsWritten } from "./query.js";
import { Unfit } from "./unfit.js";

/** Parts a term of an ORDER BY list from the collation and the direction at its end. */
function readTerm(term: Sql): { expression: Sql; direction: string } {
  let expression = term;
  for (const choices of [
    ["NULLS FIRST", "NULLS LAST"],
    ["ASC", "DESC"],
    ["COLLATE ?", "COLLATE ? . ?"],
  ]) {
    const words = choices.find((each) => expression.endsWith(each));
    if (words) expression = expression.slice(0, -words.split(" ").length);
  }
  return { expression, direction: term.slice(expression.tokens.length).text };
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
  await loadParser();
  const terms = Sql.of(keep ?? "")
    .split(",")
    .map(readTerm);
  if (terms.some(({ expression: { tokens } }) => tokens.length === 1 && tokens[0]?.kind === "integer"))
    throw new Unfit("has a number in dedupe.keep", "Name the column.");
  return onTrial(target, async () => {
    await target.run(`create temporary table rcdml_trial ${shapedLike(transformed)}`);
    const list = [
      ...by.map(identifier),
      ...terms.map(({ expression, direction }) => `(${expression.text}) ${direction}`),
    ];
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
