import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { sample, slow } from "../support/sample.js";

const moveOf = useServers();
const ROUTES = sample(
  [
    ["straight from the slot", ["merge"]],
    ["from staging", ["replicate", "merge"]],
  ] as const,
  2,
);

const TABLES = `
  create table t (id int primary key, name text, u int unique, n int, big varchar(9000)) with (fillfactor = 50);
  alter table t alter big set storage external;
  create table moved (like t including all); create table traded (like t including all);
  create table bag (name text, n int);
  create table numbered (id int primary key, name text, serial int generated always as identity, n int);`;
const NAMES = ["t", "moved", "traded", "bag", "numbered"];

test.each(ROUTES)(
  "%s, an update leaves alone the target's own columns, large values and indexes",
  async (_, commands) => {
    const move = await moveOf({
      setup: `${TABLES}
      insert into t select n, 'row ' || n, n, 0, repeat(md5(n::text), 200) from generate_series(1, 6) n;
      insert into moved table t; insert into traded table t; insert into bag select name, 0 from t;
      insert into numbered (id, name, n) select id, name, 0 from t`,
      targetSetup:
        TABLES +
        NAMES.map(
          (name) => `alter table ${name} add mine int generated always as identity, add note text default 'new';`,
        ).join(""),
      plan: { schema: "existing" },
    });
    await move.rcdml("run --until bulk-copy");
    await move.target.tamper(...NAMES.map((name) => `update ${name} set note = name`));
    const own = () =>
      Promise.all(NAMES.map((name) => move.target.run(`select name, mine, note from ${name} order by 1`)));
    const chunks = async () =>
      move.target.run(
        `select distinct chunk_id from ${await move.target.value("select reltoastrelid::regclass::text from pg_class where relname = 't'")} order by 1`,
      );
    const [before, chunksBefore] = [await own(), await chunks()];

    await move.source.run(
      "update t set n = n + 1; update t set n = n + 1 where id < 3; update t set big = 'small' where id = 6",
      "update moved set id = -id where id < 3; update moved set id = 3 + id where id < 0; update moved set n = 1",
      "update traded set u = null where id = 1; update traded set u = 1 where id = 2; update traded set u = 2 where id = 1",
      "update bag set n = 1; update bag set n = 2 where name < 'row 3'; update bag set n = 0 where name = 'row 4'",
      "update numbered set n = 1; update numbered set serial = default where id = 2",
      "insert into t (id, name) values (7, 'row 7'); update t set n = 1 where id = 7; insert into bag values ('row 7', 0); update bag set n = 5 where name = 'row 7'",
    );
    await move.rcdml(...commands);
    const added = (name: string) => (["t", "bag"].includes(name) ? [["row 7", expect.any(Number), "new"]] : []);
    expect(await own()).toEqual(before.map((rows, at) => [...rows, ...added(NAMES[at]!)]));
    expect(await chunks()).toEqual(chunksBefore.slice(0, -1));
    await expect
      .poll(() =>
        move.target.value(
          "select n_tup_upd - n_tup_hot_upd + n_tup_del from pg_stat_user_tables where relname = 't' and n_tup_upd >= 12",
        ),
      )
      .toBe("0");
    for (const name of NAMES) {
      const rows = `select to_jsonb(r) - 'mine' - 'note' from ${name} r order by name`;
      expect(await move.target.run(rows)).toEqual(await move.source.run(rows));
    }
    expect(
      await move.target.run("select bulk, staged, overlap, rows from rcdml.tables where name = 'public.t'"),
    ).toEqual([["6", "7", "6", "7"]]);
  },
);

test.each(ROUTES)("%s, a generated column is computed only where its input has changed", async (_, commands) => {
  const move = await moveOf({
    setup: `
      create sequence calls;
      create function costly(text) returns text language plpgsql immutable as $$ begin perform nextval('public.calls'); return upper($1); end $$;
      create table t (id int primary key, title text, price numeric, n int,
                      loud text generated always as (costly(title)) stored, shown text generated always as (price::text) stored);
      insert into t (id, title, price, n) select n, 'a' || n, 1.0, 0 from generate_series(1, 10) n`,
  });
  await move.rcdml("run --until bulk-copy");
  const calls = async () => Number(await move.target.value("select last_value from calls"));
  const before = await calls();
  await move.source.run(
    "update t set n = 1; update t set price = 1.00 where id < 4; update t set title = 'b' where id = 3; update t set title = null where id = 9",
  );
  await move.rcdml(...commands);
  expect((await calls()) - before).toBe(2);
  expect(await move.target.run("table t order by id")).toEqual(await move.source.run("table t order by id"));
});

test("in a table whose owner has given up the right to update it, rows are replaced", async () => {
  const table = "create table t (id int primary key, n int)";
  const move = await moveOf({
    ...PLAIN_ROLE,
    setup: `${table}; insert into t values (1, 0), (2, 0)`,
    targetSetup: `set role mover; ${table}; revoke update on t from mover`,
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("update t set n = 1");
  await move.rcdml("merge");
  await move.source.run("update t set n = 2 where id = 1");
  await move.rcdml("replicate", "merge");
  await move.expectEqual();
});

slow(test)("where the target refuses an update, the rows are replaced", async () => {
  const move = await moveOf({ setup: "create table t (id int primary key, n int); insert into t values (1, 0)" });
  await move.rcdml("run --until bulk-copy");
  await move.target.run("create publication p for table t where (n > 0) with (publish = 'insert, update')");
  await move.source.run("update t set n = 1");
  await move.rcdml("merge");
  await move.expectEqual();
});
