import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const SMALL =
  "create table t (id serial primary key, v text); insert into t (v) select 'row' from generate_series(1, 10)";

test("run moves a bank that is written to throughout, and reports the ledger, the times and the pause", async () => {
  const move = await moveOf({ setup: bank(), plan: { chunk: "128kB" } });
  const teller = new Teller(move.source);
  const { stdout } = await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.expectEqual();
  expect(stdout).toMatch(/table +bulk +\+ staged +- overlap += rows\npublic\.account +5,000 .* 5,000\n/);
  expect(stdout).toMatch(
    /replicate .*\nbulk-copy .*\nverify .*\ndowntime .*\nmerge .*\ngo-live .*\n\nWrites were paused for \d/,
  );
  await move.rcdml("verify");
});

slow(test)("each phase can be pasted twice, and status follows", async () => {
  const move = await moveOf({ setup: SMALL });
  expect(await move.json("status")).toMatchObject({
    phase: "none",
    frozen: false,
    tables: [],
    next: "rcdml replicate",
  });
  const phases = { replicate: false, "bulk-copy": false, downtime: true, merge: true, "go-live": true };
  for (const [phase, frozen] of Object.entries(phases)) {
    if (phase === "downtime")
      await move.source.run("update t set v = 'new' where id <= 3; delete from t where id = 10");
    await move.rcdml(`${phase} --yes`, `${phase} --yes`);
    expect(await move.json("status")).toMatchObject({ phase, frozen });
  }
  await move.rcdml("replicate", "bulk-copy", "downtime", "merge", "run");
  expect((await move.json("status")).tables).toEqual([{ name: "public.t", bulk: 10, staged: 3, overlap: 4, rows: 9 }]);
  await move.expectEqual();
});

test("a phase out of order is refused, with the command that is due", async () => {
  const move = await moveOf({ setup: SMALL });
  for (const command of ["bulk-copy", "merge", "go-live", "verify"])
    await move.fails(command, 3, "due is: rcdml replicate");
  await move.rcdml("replicate");
  await move.fails("downtime --yes", 3, "due is: rcdml bulk-copy");
  await move.rcdml("bulk-copy");
  await move.fails("go-live", 3, "due is downtime", "run: rcdml run --reuse-verify");
  await move.fails("cleanup --yes", 3, "due is downtime", "run: rcdml run --reuse-verify");
  await move.rcdml("downtime --yes");
  await move.fails("go-live", 3, "due is: rcdml merge");
  expect(await move.source.attempt("delete from t")).toBe("25006");
});

slow(test)("with no terminal and no --yes, nothing is frozen or removed", async () => {
  const move = await moveOf({ setup: SMALL });
  await move.fails("run", 3, "--yes");
  expect(await move.source.traces()).toEqual([]);
  await move.rcdml("run --until bulk-copy");
  await move.fails("downtime", 3, "--yes");
  await move.fails("abort", 3, "--yes");
  expect(await move.source.attempt("delete from t where id = 1")).toBe("ok");
  await move.rcdml("run --yes");
  await move.fails("cleanup", 3, "--yes");
  expect(await move.target.traces()).toEqual(["guard", "schema rcdml", "schema rcdml_staging"]);
});

slow(test)("cleanup leaves the source sealed until it is told to unseal", async () => {
  const move = await moveOf({ setup: SMALL });
  await move.rcdml("run --yes");
  await move.fails("abort --yes", 3, "too late", "had no rollback: true");
  await move.rcdml("cleanup --yes", "cleanup --yes");
  expect(await move.target.traces()).toEqual([]);
  expect(await move.source.traces()).toEqual(["guard", "schema rcdml"]);
  expect(await move.source.attempt("delete from t")).toBe("25006");
  expect(await move.json("status")).toMatchObject({ sealed: true, frozen: true });
  await move.fails("run --yes", 3, "cleanup --unseal");
  await move.rcdml("cleanup --unseal --yes", "cleanup --unseal --yes");
  expect(await move.source.traces()).toEqual([]);
  expect(await move.source.attempt("delete from t")).toBe("ok");
});

const IDENTITIES = `${SMALL};
  create table bare (v text);
  create table coded (code text not null unique);
  create table muted (id int primary key); alter table muted replica identity nothing;
  create table computed (n int, id int generated always as (n + 1) stored not null);
  create unique index computed_id on computed (id); alter table computed replica identity using index computed_id`;

cloneTest("abort, while frozen, leaves the source as it was found", async () => {
  const move = await moveOf({ setup: IDENTITIES });
  const before = move.source.schema();
  await move.rcdml("run --yes --until downtime");
  expect(move.source.schema()).not.toBe(before);
  await move.rcdml("abort --yes", "abort --yes");
  expect(move.source.schema()).toBe(before);
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  expect(await move.source.attempt("delete from t")).toBe("ok");
});

slow(cloneTest)("abort restores the source with the target gone", async () => {
  const move = await moveOf({ setup: IDENTITIES });
  const before = move.source.schema();
  await move.rcdml("run --yes --until downtime");
  await move.target.server.crash();
  try {
    expect((await move.rcdml("abort --yes")).said).toMatch("source alone");
  } finally {
    await move.target.server.start();
  }
  expect(move.source.schema()).toBe(before);
  expect(await move.source.traces()).toEqual([]);
  await move.fails("merge", 3, "rcdml abort");
  await move.rcdml("abort --yes");
  expect(await move.target.traces()).toEqual([]);
});

slow(test)("a failed switch says who takes writes, and go-live repeats only the switch", async () => {
  const command = 'test -e ready && echo "$RCDML_DIRECTION $RCDML_PORT $RCDML_DATABASE" >> switched; test -e ready';
  const move = await moveOf({ setup: SMALL, plan: { switch: { command } } });
  await move.fails("run --yes", 1, "switch.command failed (exit 1)", "source is sealed", "rcdml go-live");
  expect(existsSync(join(move.folder, "switched"))).toBe(false);
  await move.target.run("insert into t (v) values ('the first on the target')");
  writeFileSync(join(move.folder, "ready"), "");
  await move.rcdml("go-live", "go-live");
  expect(readFileSync(join(move.folder, "switched"), "utf8")).toBe(
    `forward ${move.target.server.port} ${move.target.name}\n`,
  );
  expect(await move.target.value("select nextval('t_id_seq')")).toBe("12");
});

slow(test)("replicate --follow stages beside the other commands, and ends at Go Live", async () => {
  const move = await moveOf({ setup: bank() });
  const follower = move.start("replicate --follow");
  await follower.logged(/replicate\.follow/);
  const teller = new Teller(move.source);
  await expect.poll(() => move.target.count("rcdml_staging.changes")).toBeGreaterThan(0);
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.expectEqual();
  expect(await follower.ended).toMatchObject({ code: 0 });
});

slow(test)("two databases of one server can be the two sides", async () => {
  const move = await moveOf({ setup: SMALL, plan: { schema: { file: "schema.sql" } } });
  writeFileSync(join(move.folder, "schema.sql"), "create table t (id serial primary key, v text)");
  await move.source.run("create database neighbour");
  await move.rcdml(["run", "--yes", "--target", move.source.server.url("neighbour")]);
  const { tables } = await move.json(`status --target ${move.source.server.url("neighbour")}`);
  expect(tables).toMatchObject([{ rows: 10 }]);
});
