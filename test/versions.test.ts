import { describe, expect, test } from "vitest";
import { bank, Teller } from "./support/bank.js";
import { useServers } from "./support/move.js";
import { isInstalled, type Version } from "./support/unpack.js";

const MORE = `
  create table kinds (id int generated always as identity primary key, n numeric, at timestamptz, j jsonb, tags text[], twice int generated always as (id * 2) stored);
  insert into kinds (n, at, j, tags) values (1.10, 'infinity', '{"a": 1}', '{a,NULL}');
  create table bag (n int, twice int generated always as (n * 2) stored); insert into bag values (1), (1);
  create table part (id int primary key) partition by range (id); create table part1 partition of part default; insert into part values (1);
  create unlogged table cache as select 1 as n; select lo_from_bytea(7001, 'bytes');`;

describe.each<[Version, Version]>([
  [13, 18],
  [15, 17],
  [18, 18],
])("from %i to %i", (...versions) => {
  if (!versions.every(isInstalled)) return void test.skip("needs Linux on x64", () => undefined);
  const moveOf = useServers({ versions });

  test("a bank under writes, killed once in the copy, arrives exact", async () => {
    const move = await moveOf({ setup: bank() + MORE, plan: { chunk: "128kB" } });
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

  if (versions[0] !== 18) return;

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
