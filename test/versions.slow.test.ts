import { describe, expect, test } from "vitest";
import { bank, Teller } from "./support/bank.js";
import { Database } from "./support/database.js";
import { isInstalled, type Version } from "./support/installed.js";
import { type Move, type Scene, useServers } from "./support/move.js";
import { ALL } from "./support/sample.js";

const MORE = `
  create table kinds (id int generated always as identity primary key, n numeric, at timestamptz, j jsonb, tags text[], twice int generated always as (id * 2) stored);
  insert into kinds (n, at, j, tags) values (1.10, 'infinity', '{"a": 1}', '{a,NULL}');
  create table bag (n int, twice int generated always as (n * 2) stored); insert into bag values (1), (1);
  create table part (id int primary key) partition by range (id); create table part1 partition of part default; insert into part values (1);
  create unlogged table cache as select 1 as n; select lo_from_bytea(7001, 'bytes');`;

/** A role that owns the two databases and may replicate. Before 15, only a superuser can write rows without their triggers. */
async function plainMove(moveOf: (scene: Scene) => Promise<Move>, versions: Version[], user: string, scene: Scene) {
  const move = await moveOf({ ...scene, user, roles: `create role ${user} login replication` });
  const grant = (version = 0) =>
    version >= 15 ? `grant set on parameter session_replication_role to ${user}` : `alter role ${user} superuser`;
  await move.target.run(grant(versions[1]));
  if (scene.plan?.rollback) await move.source.run(grant(versions[0]));
  return move;
}

describe.each<[Version, Version]>([
  [13, 18],
  [15, 17],
  ...(ALL
    ? ([
        [13, 13],
        [17, 17],
      ] satisfies [Version, Version][])
    : []),
  [18, 18],
  [18, 19],
  [19, 19],
])("from %i to %i, as a plain role", (...versions) => {
  if (!versions.every(isInstalled)) return void test.skip("needs both versions installed", () => undefined);
  const moveOf = useServers({ versions });

  test("a bank under writes, killed once in the copy, arrives exact", async () => {
    const move = await plainMove(moveOf, versions, "mover", { setup: bank() + MORE, plan: { chunk: "128kB" } });
    const teller = new Teller(move.source);
    await (await move.hold("run --yes", /"task":"copy public.account/)).kill();
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      "update kinds set n = 2; update bag set n = 2 where ctid = (select min(ctid) from bag); truncate part; insert into part values (2)",
    );
    // More than the replication protocol is used for.
    await move.source.run("insert into kinds (tags) select array[repeat('x', 1000)] from generate_series(1, 10000)");
    await move.rcdml("merge", "run --yes", "verify");
    await teller.expectServed(move);
    await move.expectEqual();
    await move.rcdml("cleanup --unseal --yes");
    expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  });

  test("an enabled subscription is a blocker, and its namesake in another database is none", async () => {
    const move = await plainMove(moveOf, versions, "subscriber", { setup: "create table t (id int primary key)" });
    const other = new Database(move.source.server, "postgres");
    const subscribe = `create subscription feed connection '${move.target.url()}' publication feed with (create_slot = false, enabled = false, copy_data = false)`;
    await move.target.run("create table if not exists t (id int primary key); create publication feed for table t");
    await move.source.run(subscribe);
    await other.run("create table t (id int primary key)", subscribe, "alter subscription feed enable");
    try {
      expect((await move.attempt("check")).said).not.toMatch(/subscription feed writes|permission denied/);
      await move.source.run("alter subscription feed enable");
      await move.fails("check", 3, "The subscription feed writes to public.t on the source");
    } finally {
      for (const database of [move.source, other])
        await database.run(
          "alter subscription feed disable",
          "alter subscription feed set (slot_name = none)",
          "drop subscription feed",
        );
    }
  });

  test.runIf(ALL)("a rehearsal, an abort, and a move with its rollback", async () => {
    const rollback = versions[0] >= 15;
    const move = await plainMove(moveOf, versions, "returner", { setup: bank(100), plan: { rollback } });
    await move.target.run("alter role returner createdb");
    await move.rcdml("rehearse", "replicate", "status", "abort --yes");
    expect(await move.source.traces()).toEqual([]);
    await move.rcdml("run --until bulk-copy", "pause", "resume", "jobs 1", "status", "run --yes");
    if (rollback) {
      await move.target.run("update account set balance = 7");
      await move.rcdml("status", "rollback --yes");
    }
    await move.expectEqual();
  });

  if (versions[0] < 18) return;

  test("a virtual column moves with a key, and is refused by name without one", async () => {
    const move = await moveOf({
      setup: `create table keyed (v int generated always as (id + 1) virtual, id int not null unique); insert into keyed (id) values (1);
              create table bare (n int, v int generated always as (n + 1) virtual)`,
    });
    await move.fails("replicate", 3, "public.bare has a virtual column");
    await move.source.run("drop table bare");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("update keyed set id = 5");
    await move.rcdml("run --yes");
    expect(await move.target.run("table keyed")).toEqual([[6, 5]]);
  });
});

describe.runIf(isInstalled(19))("on 19", () => {
  const moveOf = useServers({ versions: [19, 19], settings: { wal_level: "replica" } });

  test("wal_level need not be logical, and a table may be repacked in mid-move", async () => {
    const move = await moveOf({ setup: bank(100), plan: { rollback: true } });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      "update account set balance = 1",
      "repack (concurrently) account",
      "update account set balance = 2 where id < 9",
      "repack entry",
    );
    await move.finish();
  });
});
