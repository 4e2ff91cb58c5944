import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { DEBIAN, wal2jsonTest } from "../support/debian.js";
import { type Move, type Scene, useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const anyMove = useServers({ versions: [DEBIAN.version, DEBIAN.version], settings: DEBIAN.settings });
const moveOf = (scene: Scene) => anyMove({ ...scene, plan: { plugin: "wal2json", ...scene.plan } });

/** More WAL than the live tail is left to read. */
const BACKLOG = "select pg_logical_emit_message(true, 'filler', repeat('x', 9000000))";

async function expectMerged(move: Move, ...writes: string[]) {
  await move.source.run(...writes);
  await move.rcdml("merge");
  await move.expectEqual();
}

wal2jsonTest("values, keys and kinds of table arrive exact, by the backlog and by the live tail", async () => {
  const move = await moveOf({
    setup: `
      create domain "Real"  as float8; create domain blob as bytea; create domain flag as bool;
      create table value (id int8 primary key, gone int, n numeric, f float8, r float4, b bytea, ok bool, t text, j json,
                          df "Real", db blob, dk flag, fs float8[], twice int8 generated always as (id * 2) stored);
      alter table value drop gone;
      create table special (k numeric primary key, must float8 not null, may float8);
      create table doc (k text primary key, n int, body text); alter table doc alter k set storage external, alter body set storage external;
      create table bag (n float8, body text); alter table bag alter body set storage external;
      create table part (id int primary key) partition by list (id);
      create table part_1 partition of part for values in (1); create table part_2 partition of part default;
      create table empty ();
      create schema "a.b, ""c"""; create table "a.b, ""c"""."*\\ é
" ("x""\\\t" int primary key);
      insert into doc values (repeat(md5('k'), 70), 0, repeat(md5('b'), 200)), ('short', 0, repeat(md5('c'), 200));
      insert into bag values ('NaN', repeat(md5('b'), 200)), (null, 'x');`,
  });
  await move.rcdml("run --until bulk-copy");
  expect(await move.source.value("select plugin from pg_replication_slots where database = current_database()")).toBe(
    "wal2json",
  );
  const values = (id: string) => `
    insert into value values (${id}, 10::numeric ^ 300 + 1.50, '-0', 0.1, '\\x005c78ff', true, E'"\\\\ \\b\\f\\n\\r\\t\\x01\\x7f' || U&'\\FEFF\\+01F600', '{"a":  1e400}',
                              'NaN', '\\x00', false, '{NaN,NULL}'),
                             (-${id}, 0, '5e-324', 16777217, '', false, 'null', 'null', null, null, null, null)`;

  await expectMerged(
    move,
    values("9007199254740993"),
    BACKLOG,
    `update doc set n = 1; update doc set k = 'moved' where k = 'short'; insert into part values (1), (2); insert into empty default values;
     insert into "a.b, ""c"""."*\\ é\n" values (1)`,
  );
  // A backlog cannot tell these apart, and is read again.
  await expectMerged(
    move,
    "insert into value (id, n, f, r) values (1, 'NaN', '-Infinity', 'Infinity'), (2, null, null, null)",
    BACKLOG,
    "insert into special values ('NaN', 'Infinity', null), (1, 0, 'NaN'); update special set must = '-Infinity'",
  );
  await expectMerged(
    move,
    values("7"),
    `update bag set body = body || '!' where n is null; update bag set n = 'Infinity' where n = 'NaN'; delete from special where k = 'NaN';
     update special set k = 1.0; update part set id = 3 where id = 1; truncate part; insert into part values (4);
     delete from doc where k = 'moved'; delete from empty`,
  );
});

slow(wal2jsonTest)(
  "NULL beside NaN arrives exact, or stops the move by name until the table is copied again",
  async () => {
    const move = await moveOf({ setup: "create table reading (id int primary key, low float8, high numeric)" });
    const old = (await move.rcdml("run --until bulk-copy")).said.match(/older than 2\.6.*public\.reading/);
    await move.source.run("insert into reading values (1, null, 'NaN')");
    if (old) {
      await move.fails(
        "merge",
        3,
        'public.reading had NULL beside NaN or Infinity in one change, in the columns "low", "high"',
        "--redo public.reading",
      );
      expect(await move.target.count("reading")).toBe(0);
      await move.rcdml("bulk-copy --redo public.reading");
    }
    await expectMerged(move, "insert into reading values (2, 'NaN', 1)");
  },
);

slow(wal2jsonTest)("what is written under another name, or with other columns, is never lost in silence", async () => {
  const move = await moveOf({
    setup: `create table t (id int primary key); create table swapped (id int primary key, a text, b text);
            alter table swapped alter a set storage external; insert into swapped values (1, repeat(md5('a'), 200), 'b');
            create schema s; create table s.inner (id int primary key); create table quiet (id int primary key)`,
    plan: { ddl: "stop" },
  });
  await move.rcdml("run --until bulk-copy");
  const swap =
    "alter table swapped rename a to c; alter table swapped rename b to a; alter table swapped rename c to b";
  await move.source.run(`${swap}; update swapped set a = 'new'; ${swap}`);
  await move.fails("merge", 3, "public.swapped was written while its columns or its key differed");
  await move.rcdml("bulk-copy --redo swapped");

  await move.source.run(
    "alter table t rename to u; insert into u values (1); alter table u rename to t",
    "alter schema s rename to z; insert into z.inner values (1); alter schema z rename to s",
    "alter table quiet rename to still; alter table still rename to quiet",
  );
  const { error } = await move.fails(
    "downtime --yes",
    3,
    "under another name",
    /rcdml repair.* public.t\b/,
    /rcdml repair.* 's."inner"'/,
  );
  expect(error).not.toMatch("quiet");
});

slow(wal2jsonTest)(
  "a follower picks up tables that are new, made again, renamed or changed, once they are copied",
  async () => {
    const move = await moveOf({
      setup: `create table again (id int primary key); create table old_name (id int primary key);
            create table narrower (id int primary key, n int, note text)`,
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run("create table added (id int primary key); insert into narrower values (1, 1, 'x')");
    const follower = move.start("replicate --follow");
    await expect.poll(() => move.target.count("rcdml_staging.changes")).toBe(1);
    await move.source.run(`
    insert into again values (1); drop table again; create table again (id int primary key);
    alter table old_name rename to new_name; alter table narrower drop note`);
    await move.rcdml("bulk-copy --redo");
    await expectMerged(
      move,
      "insert into added values (1); insert into again values (2); insert into new_name values (3); update narrower set n = 2",
    );
    expect(follower.running).toBe(true);
  },
);

slow(wal2jsonTest)("another encoding, a filter of awkward names, and the rollback", async () => {
  const move = await moveOf({
    options: "encoding 'WIN1251'",
    setup: `create table "город" ("имя" text primary key, n float8); create table "left, out.\\*" (n int); insert into "left, out.\\*" values (1)`,
    plan: { rollback: true, tables: { exclude: ["left*"] } },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`insert into "город" values ('Ёлки €', 'NaN'); update "left, out.\\*" set n = 2`);
  await move.rcdml("run --yes");
  // wal2json would warn there of each update of a table with no key that is not filtered out.
  expect(readFileSync(join(move.source.server.folder, "log"), "latin1")).not.toMatch("no tuple identifier");
  expect(await move.target.value("select plugin from pg_replication_slots where database = current_database()")).toBe(
    "wal2json",
  );
  await move.target.run(`insert into "город" values ('Тверь №', '-Infinity')`);
  await move.rcdml("rollback --yes");
  expect(await move.source.run(`select "имя", n::text from "город" order by n`)).toEqual([
    ["Тверь №", "-Infinity"],
    ["Ёлки €", "NaN"],
  ]);
});

wal2jsonTest("a plugin that is missing or not allowed is a blocker with its fix", async () => {
  const move = await moveOf({ roles: "create role plain login replication", user: "plain" });
  const url = move.source.url();
  const withSetting = (setting: string) =>
    (move.env.RCDML_SOURCE = `${url}?options=${encodeURIComponent(`-c ${setting}`)}`);
  withSetting("dynamic_library_path=/nowhere");
  await move.fails("check", 3, "does not have the plugin wal2json", "apt install postgresql-15-wal2json");
  if (!DEBIAN.hasAllowList) return;
  await move.source.run("alter role plain set output_plugin_libraries = pgoutput");
  move.env.RCDML_SOURCE = move.source.url("plain");
  await move.fails(
    "replicate",
    3,
    "does not allow wal2json",
    /alter system set output_plugin_libraries = 'pgoutput',.* 'wal2json';/,
  );
  expect(await move.source.traces()).toEqual([]);
});
