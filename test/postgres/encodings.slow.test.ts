import { expect, test } from "vitest";
import type { Database } from "../support/database.js";
import { useServers } from "../support/move.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const both = (encoding: string) => ({ options: `encoding '${encoding}'`, targetOptions: `encoding '${encoding}'` });
const text = (hex: string, encoding: string) => `convert_from('\\x${hex}', '${encoding}')`;
const bytes = async (database: Database, value: string, from: string) =>
  (
    await database.run(
      `select encode(convert_to(${value}, current_setting('server_encoding')), 'hex') from ${from} order by 1`,
    )
  ).flat();

// The first two of EUC_JP are one character in Unicode. WIN1252's 81 has none there, and SQL_ASCII's are no UTF-8.
for (const [encoding, values] of Object.entries({
  EUC_JP: ["a2e8", "adfa", "f5a1"],
  WIN1252: ["41", "81", "e9"],
  SQL_ASCII: ["c3", "e9", "ff"],
}))
  cloneTest(`with ${encoding} on both sides, no byte of a value or a definition is converted`, async () => {
    const [first, second, third] = values.map((hex) => text(hex, encoding));
    const move = await moveOf({
      ...both(encoding),
      setup: `create table t (v text primary key); insert into t values (${first});
              do $$ begin execute format('create table %I (v text default %L); comment on table t is %2$L', 'x' || ${second}, ${third}); end $$`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      `insert into t values (${second}), (${third}); do $$ begin execute format('insert into %I default values', 'x' || ${second}); end $$`,
    );
    await move.rcdml("run --yes");
    expect(await bytes(move.target, "v", "t")).toEqual(values);
    expect(await bytes(move.target, "obj_description('t'::regclass)", "(select) one")).toEqual([values[2]]);
    expect(await bytes(move.target, "relname", "pg_class where relname like 'x%' and oid >= 16384")).toEqual([
      `78${values[1]}`,
    ]);
  });

test("a value that the target's encoding lacks names its table, and does not block the slot", async () => {
  const move = await moveOf({
    options: "encoding 'WIN1252'",
    setup: "create table t (id int primary key, v text); create table other (id int primary key)",
    plan: { rollback: true },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`insert into t values (1, ${text("81", "WIN1252")})`, "insert into other values (1)");
  await move.fails("merge", 3, "public.t was given a value that the target cannot hold", "--redo public.t");
  await move.fails("bulk-copy --redo t", 1, "public.t");
  await move.source.run("update t set v = 'é'");
  await move.rcdml("run --yes");
  await move.expectEqual();

  await move.target.run("insert into t values (2, '日')");
  await move.fails("rollback --yes", 3, "a value that the source cannot hold", "If that is still on the target");
});

test("XML keeps its declaration through the copy", async () => {
  const value = '<?xml version="1.0" encoding="UTF-8"?>\n<a/>';
  const move = await moveOf({
    setup: `create table t (id int primary key, x xml); insert into t values (1, '${value}')`,
  });
  await move.finish();
  expect(await move.target.value("select x::text from t")).toBe(value);
});
