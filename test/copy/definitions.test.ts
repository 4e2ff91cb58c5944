import { beforeAll, expect, test } from "vitest";
import { definitionTasks } from "../../src/copy/definitions/definitions.js";
import { loadParser } from "../../src/postgres/sql/syntax.js";

beforeAll(loadParser);

test.each([
  ["pg_attver=3", ""],
  ["n_distinct=5, pg_attver=3", 'ALTER TABLE ONLY "public"."t" ALTER COLUMN "a" SET (n_distinct=5);'],
  ["n_distinct=5", 'ALTER TABLE ONLY "public"."t" ALTER COLUMN "a" SET (n_distinct=5);'],
])("a column's options %s lose only its version", (options, expected) => {
  const create = 'CREATE TABLE "public"."t" ("a" integer);\n';
  const sql = `${create}ALTER TABLE ONLY "public"."t" ALTER COLUMN "a" SET (${options});`;
  const entry = { id: 1, catalog: 1259, oid: 16384, kind: "TABLE", schema: "public", tag: "t", beforeRows: true, sql };
  const [task] = definitionTasks([{ ...entry, drop: "", tablespace: null, accessMethod: null, owner: "", needs: [] }], {
    weights: new Map(),
    leftOut: [],
    attachLast: false,
    self: undefined,
  });
  expect(task!.work.sql).toBe(create + expected);
});
