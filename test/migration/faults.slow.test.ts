import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { sample } from "../support/sample.js";

const moveOf = useServers();
const plan = { chunk: "64kB", jobs: 2 };
const MOMENTS: [string, string | RegExp][] = [
  ["the copy", /chunk 3 of/],
  ["a catch-up pass", "merge.stage"],
  ["the freeze", "downtime.marker"],
  ["Go Live", "go-live.seal"],
];

for (const [shift, side] of (["source", "target"] as const).entries()) {
  test.each(sample(MOMENTS, 2, shift))(`rides out a crash of the ${side} during %s`, async (_, moment) => {
    const move = await moveOf({ setup: `${bank()} create unlogged table cache (n int)`, plan });
    const teller = new Teller(move.source);
    const run = await move.hold("run --yes", moment);
    await move.source.run(...(String(moment).includes("chunk") ? ["insert into cache values (1)"] : []));
    await move[side].server.crash();
    const ended = run.release();
    await run.logged(/Trying again/);
    await move[side].server.start();
    expect(await ended).toMatchObject({ code: 0 });
    await teller.stop();
    const [source, target] = [await move.source.contents(), await move.target.contents()];
    // A crash lets a sequence jump ahead.
    expect({ ...target, entry_id_seq: "" }).toEqual({ ...source, entry_id_seq: "" });
    expect(await move.target.value("select nextval('entry_id_seq') > max(id) from entry")).toBe(true);
  });

  test.each(sample(["cut", "silence"] as const, 2, shift))(
    `rides out connections to the ${side} that %s, in the copy and in the freeze`,
    async (fault) => {
      const move = await moveOf({ setup: bank(), plan: { ...plan, wait: { silence: "1500ms" } } });
      const proxy = await Proxy.before(move[side]);
      move.env[`RCDML_${side.toUpperCase()}`] = proxy.url;
      const teller = new Teller(move.source);
      for (const [words, moment] of [
        ["run --until bulk-copy", /chunk 3 of/],
        ["run --yes", "downtime.marker"],
      ] as const) {
        const run = await move.hold(words, moment);
        proxy[fault]();
        expect(await run.release()).toMatchObject({
          code: 0,
          said: expect.stringMatching(fault === "cut" ? /Lost the connection/ : /gone silent/),
        });
      }
      await teller.expectServed(move);
      await move.expectEqual();
    },
  );
}

test("a statement that is merely slow is not taken for a silent connection", async () => {
  const move = await moveOf({ setup: bank(100), plan: { wait: { silence: "600ms" } } });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("update account set balance = 0");
  const blocker = await move.target.session();
  await blocker.query("begin; lock table account");
  const merge = move.start("merge");
  await merge.logged(/merge\.apply/);
  await merge.reported(3);
  await blocker.query("commit");
  expect(await merge.ended).toMatchObject({ code: 0, said: expect.not.stringContaining("Trying again") });
});

test("gives up at wait.reconnect, and loses nothing", async () => {
  const move = await moveOf({ setup: bank(), plan: { ...plan, wait: { reconnect: "1s" } } });
  const proxy = await Proxy.before(move.target);
  move.env.RCDML_TARGET = proxy.url;
  const run = await move.hold("run --yes", "downtime.marker");
  proxy.refuse(true);
  expect(await run.release()).toMatchObject({
    code: 1,
    error: expect.stringMatching(/Gave up after 1 s.*The freeze is lifted/s),
  });
  expect(await move.source.attempt("delete from visit")).toBe("ok");
  proxy.refuse(false);
  await move.finish();
});

test("a follower rides out a crash of each server, and a kill", async () => {
  const move = await moveOf({ setup: "create table bag (n int)" });
  await move.rcdml("run --until bulk-copy");
  const follower = move.start("replicate --follow");
  for (const [index, { server }] of [move.source, move.target, move.source].entries()) {
    await move.source.run(`insert into bag values (${index})`);
    await expect.poll(() => move.target.count("rcdml_staging.changes")).toBe(index + 1);
    await server.crash();
    await server.start();
  }
  await move.source.run("insert into bag values (3)");
  await expect.poll(() => move.target.count("rcdml_staging.changes")).toBe(4);
  await follower.kill();
  await move.finish();
});

test("a full disk on the target stops it with nothing lost", async () => {
  const move = await moveOf({ setup: bank(100) });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("update account set balance = 1; insert into visit values (1, '{}')");
  // The error that the server raises for a full disk, in place of a small file system that only root could mount.
  await move.target.run(`
    create function full_disk() returns trigger language plpgsql as $$ begin raise disk_full using message = 'No space left on device'; end $$;
    create trigger full_disk after insert on rcdml_staging.changes execute function full_disk();
    alter table rcdml_staging.changes enable always trigger full_disk`);
  // A merge may take changes straight from the slot, where this always stages them.
  await move.fails("replicate", 1, "disk is full", "Nothing is lost");
  expect((await move.rcdml("status")).stdout).toMatch(
    "1 warning: The last command ended on a full disk, on the target",
  );
  await move.target.run("drop function full_disk cascade");
  await move.rcdml("merge");
  expect((await move.json("status")).warnings).toEqual([]);
  await move.finish();
});

test.each([
  ["dropped", "select pg_drop_replication_slot(':slot')", /is gone/],
  [
    "dropped and made again",
    "select pg_drop_replication_slot(':slot'); select pg_create_logical_replication_slot(':slot', 'pgoutput')",
    /past the last staged/,
  ],
  [
    "read by something else",
    "select pg_replication_slot_advance(':slot', pg_current_wal_lsn())",
    /past the last staged/,
  ],
])("a slot that was %s is detected, and no phase makes it again", async (_, sql, message) => {
  const move = await moveOf({ setup: bank(100) });
  await move.rcdml("run --until bulk-copy");
  await expect.poll(() => move.source.count("pg_replication_slots where active")).toBe(0);
  await move.source.run("delete from visit", ...sql.replaceAll(":slot", `rcdml_${move.source.name}`).split(";"));
  const before = await move.source.run("select slot_name, confirmed_flush_lsn from pg_replication_slots");
  for (const command of ["replicate", "run --yes", "check"]) await move.fails(command, 3, message, "rcdml repair");
  expect(await move.json("status")).toMatchObject({
    next: "rcdml repair",
    blockers: [{ problem: expect.stringMatching(message) }],
  });
  expect(
    await move.source.run("select slot_name, confirmed_flush_lsn from pg_replication_slots where not temporary"),
  ).toEqual(before);
  await move.rcdml("abort --yes");
  expect(await move.source.traces()).toEqual([]);
});

test("status warns before max_slot_wal_keep_size, and an invalidated slot is refused", async () => {
  const move = await moveOf({ setup: "create table t (id int primary key)" });
  const waste = (segments: number) =>
    move.source.run(...Array(segments).fill("select pg_logical_emit_message(false, '', ''), pg_switch_wal()"));
  await move.source.run("alter system set max_slot_wal_keep_size = '64MB'", "select pg_reload_conf()");
  try {
    await move.rcdml("run --until bulk-copy");
    expect((await move.json("status")).warnings).toEqual([]);
    await waste(4);
    expect((await move.rcdml("status")).stdout).toMatch(
      /warning: .*max_slot_wal_keep_size.*WAL: +\d\d(\.\d)? MB kept on the source/s,
    );
    await waste(4);
    await move.source.run("checkpoint");
    await move.fails("merge", 3, "invalidated");
  } finally {
    await move.source.run("alter system reset max_slot_wal_keep_size", "select pg_reload_conf()");
  }
});
