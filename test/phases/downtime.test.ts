import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const setup = "create table t (id serial primary key, v text); insert into t (v) values ('a'), ('b')";
const WRITE = "insert into t (v) values ('later')";

slow(test)("downtime verifies unless a verify has passed, and says so when it is told not to", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper("update t set v = 'changed' where id = 1");
  await move.fails("downtime --yes", 4, "public.t differs");
  expect(await move.source.attempt(WRITE)).toBe("ok");

  const { stdout } = await move.rcdml("downtime --yes --no-verify", "merge", "go-live");
  expect(stdout).toMatch("Not verified");
  expect(await move.json("status")).toMatchObject({ phase: "go-live", verified: false });
});

slow(test)("a verify that has passed is not repeated, until a table is copied again", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("run --until bulk-copy", "verify");
  expect((await move.rcdml("downtime --yes")).stderr).not.toMatch("verify.compare");
  expect((await move.rcdml("bulk-copy --redo t", "downtime --yes")).stderr).toMatch("verify.compare");
  expect(await move.json("run --yes")).toMatchObject({ verified: true });
});

slow(test)("a key that was dropped and made again, with duplicates in between, loses no row", async () => {
  const move = await moveOf({
    setup:
      "create table price (id int primary key, v text); alter table price replica identity full; insert into price values (1, 'old')",
  });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.source.run(
    "alter table price drop constraint price_pkey",
    "insert into price values (1, 'new')",
    "delete from price where v = 'old'",
    "alter table price add primary key (id)",
  );
  await move.rcdml("downtime --yes", "merge", "go-live");
  expect(await move.target.run("table price")).toEqual([[1, "new"]]);
});

slow(test)("a transaction that has made a table of its own is waited for, and that table moves", async () => {
  const move = await moveOf({ setup, plan: { wait: { writers: "1s" } } });
  await move.rcdml("run --until bulk-copy", "verify");
  const late = await move.source.session("importer");
  await late.query("begin; create table late as select generate_series(1, 5) as n");
  const { said } = await move.fails("downtime --yes", 3, "that has written is still open", "importer");
  expect(said).not.toMatch(/Freezing|freeze is lifted/);
  await late.query("commit");
  if (!move.cloned) await move.target.run("create table late (n int)").then(() => move.rcdml("bulk-copy --redo"));
  await move.finish();
  expect(await move.target.count("late")).toBe(5);
});

slow(test)("the sequences of excluded tables are left as the target has them", async () => {
  const tables =
    "create table t (id serial primary key); create table own (id serial primary key); create sequence loose;";
  const move = await moveOf({
    setup: `${tables} select setval('t_id_seq', 7), setval('own_id_seq', 5), setval('loose', 5)`,
    targetSetup: `${tables} select setval('own_id_seq', 1000), setval('loose', 1000)`,
    plan: { schema: "existing", tables: { exclude: ["own"] } },
  });
  await move.rcdml("run --yes");
  expect(await move.target.run("select nextval('t_id_seq'), nextval('own_id_seq'), nextval('loose')")).toEqual([
    ["8", "1001", "1001"],
  ]);
});

slow(test)("a planned switch is remembered by a command that has only the two URLs", async () => {
  const move = await moveOf({ setup, plan: { switch: { command: "true" } } });
  await move.rcdml("run --until bulk-copy");
  rmSync(join(move.folder, "rcdml.yaml"));
  for (const command of ["run --yes", "downtime --yes"])
    await move.fails(command, 3, "planned with a switch", "--switch-by-hand");
  expect(await move.source.attempt(WRITE)).toBe("ok");
  await move.rcdml("run --yes --switch-by-hand", "cleanup --yes");
});

slow(test)("a switch.command that cannot start is found before the freeze", async () => {
  const move = await moveOf({ setup, plan: { switch: { command: "./switch.sh now" } } });
  const script = join(move.folder, "switch.sh");
  await move.fails("check", 3, "./switch.sh does not exist");
  writeFileSync(script, "#!/bin/sh\necho switched $1\n");
  await move.fails("run --yes", 3, "./switch.sh is not executable");
  expect(await move.source.attempt(WRITE)).toBe("ok");
  chmodSync(script, 0o755);
  expect((await move.rcdml("run --yes")).said).toMatch("switched now");
});

test("an empty database is not moved into one that has rows", async () => {
  const move = await moveOf({ targetSetup: setup });
  await move.fails("run --yes", 3, "The source has no tables", "public.t", "swapped");
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  await move.source.run("create table schema_version (n int)");
  expect((await move.attempt("check")).said).toMatch("The source has no rows, and the target holds rows in public.t");
});

slow(test)("a variable that is not set stops only the commands that need it", async () => {
  const move = await moveOf({ setup });
  await move.rcdml("replicate");
  move.setPlan({ switch: { pgbouncer: { url: "${PGBOUNCER_URL}", file: "pgbouncer.ini", database: "app" } } });
  await move.rcdml("status", "pause", "resume", "jobs 1");
  await move.fails("run --yes", 2, "PGBOUNCER_URL");
  await move.rcdml("abort --yes");
  expect(await move.source.traces()).toEqual([]);
});
