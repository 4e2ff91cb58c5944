import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import type { RunningCommand } from "../support/command.js";
import { type Move, useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { slow } from "../support/sample.js";

const moveOf = useServers({ versions: [15, 15] });
const table = (name: string, rows: number, key = "n") => `
  create table ${name} as select ${key} as id, md5(n::text) as note from generate_series(1, ${rows}) n;
  alter table ${name} add primary key (id); analyze ${name};`;

/** Tells the oldest snapshot that rcdml holds on the source from any other, by when it was taken. Null if there is none. */
const oldest = ({ source }: Move) =>
  source.value(`
    select min(xact_start)::text from pg_stat_activity
    where application_name ~ '^rcdml (snapshot|worker|verify|reader)' and backend_xmin is not null`);

/** How many snapshots have been the oldest in turn. Under a throttle, a slow machine can only make them more. */
async function snapshotsOf(move: Move, command: RunningCommand) {
  const seen = new Set();
  for (; command.running; await sleep(50)) seen.add(await oldest(move));
  expect(await command.ended).toMatchObject({ code: 0, error: "" });
  seen.delete(null);
  return seen.size;
}

slow(test)(
  "each snapshot is given up for a newer one at the limit, in a slow copy or a slow verify under writes",
  async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: bank(40_000) + table("scattered", 30_000, "md5((-n)::text)::uuid"),
      plan: { snapshot: { max: "2s" }, throttle: { rate: "500kB/s" } },
    });
    const teller = new Teller(move.source, 40_000);
    for (const words of ["run --until bulk-copy", "verify"])
      expect(await snapshotsOf(move, move.start(words))).toBeGreaterThan(4);
    await move.rcdml("run --yes --reuse-verify");
    await teller.expectServed(move);
    await move.expectEqual();
  },
);

slow(test)("a paused copy and a paused verify let their snapshots go", async () => {
  const move = await moveOf({
    setup: table("t", 40_000),
    plan: { snapshot: { max: "2s" }, throttle: { rate: "500kB/s" } },
  });
  for (const [words, begun] of [
    ["run --until bulk-copy", /"task":"copy/],
    ["verify", /"compare":\{"done":[1-9]/],
  ] as const) {
    const command = move.start(words);
    await command.logged(begun);
    await move.rcdml("pause");
    await command.logged(/is suspended/);
    await expect.poll(() => oldest(move)).toBeNull();
    await move.source.run("update t set note = note || '!' where id % 1000 = 0");
    await command.reported(2);
    expect([await oldest(move), command.running]).toEqual([null, true]);
    await move.rcdml("resume");
    expect(await command.ended).toMatchObject({ code: 0, error: "" });
  }
  await move.finish();
});

slow(test)("a large table with no key is named by check, and keeps its snapshot until it is copied", async () => {
  const move = await moveOf({
    setup: "create table log as select n, md5(n::text) from generate_series(1, 20000) n",
    plan: { snapshot: { max: "1s" }, throttle: { rate: "400kB/s" } },
  });
  expect((await move.json("check")).warnings).toContainEqual(
    expect.objectContaining({ problem: expect.stringMatching(/public.log \(.*more than snapshot.max: it has no key/) }),
  );
  const command = move.start("run --until bulk-copy");
  for (; command.running; await sleep(100)) await move.source.run("update log set n = -n where n % 5000 = 0");
  expect((await command.ended).said).not.toMatch("starts over");
  move.setPlan({ throttle: {} });
  await move.finish();
});

slow(test)("a table with no key does not start over because a small one was truncated", async () => {
  const move = await moveOf({
    setup:
      "create table log as select n, md5(n::text) from generate_series(1, 20000) n; create table queue as select 1 as n",
    plan: { chunk: "256kB", jobs: 8, throttle: { rate: "400kB/s" } },
  });
  const command = await move.hold("run --until bulk-copy", "bulk-copy.rows");
  await move.source.run("truncate queue; update log set n = -n where n % 5000 = 0");
  command.release();
  const { code, said } = await command.ended;
  expect([code, said]).toEqual([0, expect.stringMatching("public.queue changed under the snapshot")]);
  expect(said).not.toMatch("public.log starts over");
  expect(command.lines("task").filter(({ task }) => task.startsWith("copy public.log")).length).toBeGreaterThan(3);
  move.setPlan({ throttle: {} });
  await move.finish();
});

slow(test)(
  "large objects are copied in short snapshots, under the throttle, and a pause lets go of those too",
  async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: `select lo_from_bytea(0, (select string_agg(sha256(int8send(n * 1000 + m)), '') from generate_series(1, 200) m)) from generate_series(1::int8, 512) n`,
      plan: { snapshot: { max: "2s" }, throttle: { rate: "500kB/s" } },
    });
    const command = move.start("run --until bulk-copy");
    const snapshots = snapshotsOf(move, command);
    const copied = () => move.target.count("pg_largeobject_metadata");
    await expect.poll(copied).toBeGreaterThan(0);
    await move.rcdml("pause");
    await command.logged(/is suspended/);
    await expect.poll(() => oldest(move)).toBeNull();
    await command.reported(2);
    expect(await oldest(move)).toBeNull();
    expect(await copied()).toBeLessThan(512);
    await move.rcdml("resume");
    expect(await snapshots).toBeGreaterThan(4);
    await move.rcdml("downtime --yes");
    await move.source.run("select lo_put(min(oid), 0, 'late') from pg_largeobject_metadata");
    await move.finish();
  },
);

slow(test)("check names the work that outlasts a snapshot, and advises only what would shorten it", async () => {
  const move = await moveOf({
    setup: table("t", 40_000) + table("floats", 40_000, "n::float8"),
    targetSetup: "create table floats (id float8 primary key, note text); create table notes (id int primary key)",
    plan: {
      snapshot: { max: "10ms" },
      schema: "existing",
      transforms: [{ from: "t", to: "notes", select: "select id from rows" }],
    },
  });
  const advice = async () =>
    (await move.json("check")).warnings
      .map(({ problem, fix }: { problem: string; fix: string }) => `${problem} ${fix}`)
      .filter((text: string) => text.includes("snapshot.max"))
      .toSorted();
  const expected = (or: string) =>
    [
      `transforms fill needs one snapshot on the target.*${or}`,
      `^public.floats .*a key of its type.*${or}`,
      "^public.t .*in one step at the end.*that long.$",
    ].map((pattern) => expect.stringMatching(new RegExp(pattern)));
  expect(await advice()).toEqual(expected("or raise jobs"));
  move.setPlan({ throttle: { rate: "1MB/s" } });
  expect(await advice()).toEqual(expected("or raise throttle.rate"));
});

slow(test)("a schema change that outlasts a snapshot is warned of, with a way round it", async () => {
  const move = await moveOf({ setup: table("t", 10) });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(table("added", 40_000));
  move.setPlan({ snapshot: { max: "50ms" } });
  const { said } = await (await move.hold("merge", "ddl.rows")).kill();
  expect(said).toMatch(/copies public.added \(.*more than snapshot.max.*rcdml bulk-copy --redo/);
  move.setPlan({ snapshot: {} });
  await move.rcdml("bulk-copy --redo");
  await move.finish();
});

slow(test)("under a throttle, the two sides of a table with no key are read in step", async () => {
  const move = await moveOf({ setup: "create table log as select n, md5(n::text) from generate_series(1, 20000) n" });
  await move.rcdml("run --until bulk-copy");
  move.setPlan({ chunk: "128kB", throttle: { rate: "100kB/s" } });
  move.start("verify");
  await expect
    .poll(() => move.target.value("select (array_agg(reading ->> 'side' order by id))[1:4] from rcdml.readings"))
    .toEqual(["source", "target", "source", "target"]);
});

slow(test)("verify goes on where it was killed, and the one after that starts afresh", async () => {
  const move = await moveOf({ setup: table("t", 40_000), plan: { chunk: "128kB" } });
  await move.rcdml("run --until bulk-copy");
  const compared = async (words = "verify") => {
    const command = move.start(words);
    expect((await command.ended).error).toBe("");
    return command.lines("compared")[0].rows;
  };
  const killHalfway = async () => {
    move.setPlan({ throttle: { rate: "1MB/s" } });
    const command = move.start("verify");
    await command.logged(/"compare":\{"done":\d{7}/);
    await command.kill();
    move.setPlan({ throttle: {} });
  };
  await killHalfway();
  const done = Number(await move.target.value("select sum(rows) from rcdml.ranges where verdict = 'equal'"));
  expect(done).toBeGreaterThan(1000);
  expect((await move.rcdml("pause")).stdout).toMatch("This holds for the next rcdml verify");
  await move.rcdml("resume");
  expect((await (await move.hold("verify", "verify.compare")).kill()).said).toMatch(
    `found ${done.toLocaleString("en")} rows equal`,
  );
  expect([await compared(), await compared()]).toEqual([40_000 - done, 40_000]);
  await killHalfway();
  expect(await compared("verify --afresh")).toBe(40_000);
});

slow(test)("after one table was copied again, only that table is compared", async () => {
  const move = await moveOf({ setup: table("a", 10) + table("b", 20) });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper("delete from a where id = 1");
  await move.fails("verify", 4, "public.a differs");
  await move.rcdml("bulk-copy --redo a");
  expect(await move.json("verify")).toMatchObject({
    equal: true,
    earlier: ["public.b"],
    tables: [{ sourceRows: 10 }, { sourceRows: 20 }],
  });

  // Only a verify that failed is gone on with.
  for (const words of ["bulk-copy --redo a", "repair a"]) {
    await move.rcdml(words);
    expect(await move.json("verify")).toMatchObject({ equal: true, earlier: [] });
  }
  await move.target.tamper("delete from a where id = 2");
  await move.fails("verify", 4, "public.a differs");

  // A merge that fails shows that something else writes to the target, so no earlier verdict is trusted.
  await move.target.tamper("delete from a where id = 1; delete from b where id = 1");
  await move.source.run("delete from a where id = 1");
  await move.fails("merge", 4);
  await move.rcdml("bulk-copy --redo a");
  await move.fails("verify", 4, "public.b differs");
});

slow(test)("a key that the two sides sort differently is not cut into ranges", async () => {
  const words = (collation: string) => `create table word (id text collate "${collation}" primary key)`;
  const move = await moveOf({
    setup: `${words("C")}; insert into word select case n % 2 when 0 then upper(md5(n::text)) else md5(n::text) end from generate_series(1, 20000) n`,
    targetSetup: words("und-x-icu"),
    plan: { schema: "existing", chunk: "128kB", throttle: { rate: "100MB/s" } },
  });
  await move.rcdml("run --until bulk-copy", "verify");
  expect(await move.target.count("rcdml.ranges")).toBe(1);
});

test("a value that has moved to the next column, or from NULL to nothing, is a difference", async () => {
  const move = await moveOf({
    setup: `create table t (id int primary key, a text, b text, c int, d int); insert into t values (1, 'x', '', 1, null), (2, null, '0,', 12, 3), (3, '', null, 1, 1)`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(
    "update t set c = null, d = 1 where id = 1; update t set c = 1, d = 23 where id = 2; update t set a = null, b = '' where id = 3",
  );
  await move.fails("verify", 4, "(id)=(1) differs", "(id)=(2) differs", "(id)=(3) differs");
});

test("check sizes the target and the WAL, and warns while nothing limits that", async () => {
  const move = await moveOf({ setup: table("t", 40_000) });
  const size = Number(await move.source.value("select pg_relation_size('t') + pg_relation_size('t_pkey')"));
  const command = move.start("check --json");
  for (; command.running;) await move.source.run("select pg_logical_emit_message(true, 'filler', repeat('x', 10000))");
  const { disk, warnings } = JSON.parse((await command.ended).stdout);
  expect(disk).toMatchObject({ targetBytes: size, walLimitBytes: null });
  expect(disk.walBytesPerHour).toBeGreaterThan(3600 * 10_000);
  expect(warnings).toMatchObject([{ problem: expect.stringMatching("Nothing limits the WAL") }]);
});

slow(test)("a table that is truncated all the time is tried for wait.transactions, and then named", async () => {
  const move = await moveOf({ setup: `${table("t", 2000)} create table queue as select 1 as n` });
  await move.rcdml("run --until bulk-copy");
  const writer = await move.source.session();
  let truncating = true;
  const truncates = (async () => {
    while (truncating) await writer.query("truncate queue; insert into queue values (1)").then(() => sleep(2));
  })();
  move.setPlan({ wait: { transactions: "2s" } });
  await move.fails("verify", 3, "public.queue is truncated or rewritten faster");
  move.setPlan({ wait: {} });
  const command = move.start("verify");
  const snapshots = () => command.lines("step").filter(({ step }) => step === "verify.snapshots").length;
  await expect.poll(snapshots, { timeout: 50_000 }).toBeGreaterThan(11);
  truncating = false;
  await truncates;
  expect(await command.ended).toMatchObject({ code: 0, said: expect.not.stringMatching("Trying again") });
  await move.finish();
});
