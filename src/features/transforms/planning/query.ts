import type { Connection } from "../../../postgres/connect/connection.js";
import { literal } from "../../../postgres/sql/identifiers.js";
import { descendants, nodesOf, parseNodeTree, type TreeNode } from "../../../postgres/sql/node-tree.js";
import { loadParser, withoutEnding } from "../../../postgres/sql/syntax.js";
import { OUR_SETTINGS } from "../sql.js";
import { requireRowByRow } from "./batching.js";
import { columnDefinitions, type RawCopyColumn } from "./raw-copies.js";
import { requireTimeless } from "./timing.js";

export interface ParsedQuery {
  /** As the server prints it: one query over `rcdml_rows`, with its names qualified. */
  sql: string;
  /** `origin` is the column of `rows` that it passes on unchanged. */
  columns: { name: string; isText: boolean; origin: string | undefined }[];
}

/** Runs `work` in the open transaction, and undoes it. */
export async function onTrial<Result>(target: Connection, work: () => Promise<Result>): Promise<Result> {
  await target.run("savepoint trial");
  try {
    return await work();
  } finally {
    await target.run("rollback to trial; release trial");
  }
}

/** Runs one statement that holds the operator's SQL, under the settings of rules. */
export async function runAsWritten(target: Connection, settings: string, sql: string): Promise<void> {
  await target.run(settings);
  await target.runOne(sql);
  await target.run(OUR_SETTINGS);
}

/** Has the target parse a rule's `select` over an empty `rows`, and requires that it can run on any batch at any time. */
export function parseQuery(
  target: Connection,
  select: string,
  rows: RawCopyColumn[],
  settings: string,
): Promise<ParsedQuery> {
  return onTrial(target, async () => {
    await Promise.all([target.run(`create temporary table rcdml_rows ${columnDefinitions(rows)}`), loadParser()]);
    const written = withoutEnding(select);
    await runAsWritten(
      target,
      settings,
      `create temporary view rcdml_rule as with rows as not materialized (table pg_temp.rcdml_rows) select * from (\n${written}\n) given`,
    );
    const view = `${literal("pg_temp.rcdml_rule")}::regclass`;
    const found = await target.row<{ tree: string; sql: string; rows: number; names: string[]; texts: boolean[] }>(`
      select ev_action::text as tree, pg_get_viewdef(ev_class) as sql, 'pg_temp.rcdml_rows'::regclass::oid as rows, names, texts
      from pg_rewrite, lateral (
        select coalesce(array_agg(attname::text order by attnum), '{}') as names,
               array_agg(atttypid in ('text'::regtype, 'text[]'::regtype) order by attnum) as texts
        from pg_attribute where attrelid = ev_class and attnum > 0
      ) columns
      where ev_class = ${view}`);
    const query = nodesOf(parseNodeTree(found.tree))[0] as TreeNode;
    const relations = await target.rows<{ oid: number; name: string }>(
      "select oid, oid::regclass::text as name from pg_class where oid = any ($1)",
      [descendants(query).flatMap(({ fields }) => fields.relid ?? [])],
    );
    requireRowByRow(query, found.rows, (oid) => relations.find((each) => each.oid === oid)?.name ?? "another table");
    await requireTimeless(target, query, { written, parsed: found.sql });
    const results = nodesOf(query.fields.targetList);
    return {
      sql: withoutEnding(found.sql),
      columns: found.names.map((name, index) => ({
        name,
        isText: found.texts[index] === true,
        origin: rows[Number(results[index]?.fields.resorigcol) - 1]?.name,
      })),
    };
  });
}
