import { expect, test } from "vitest";
import { Teller, bank } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const TABLES = `
  create table keyed (id int primary key, v text);
  create table child (id int primary key, keyed int references keyed);
  create table keyless (n int);
  insert into keyed select n, 'row ' || n from generate_series(1, 3000) n;
  insert into child values (1, 1);
  insert into keyless values (1), (1), (2);`;

test("the copy's count fails when a row is lost on the way", async () => {
  const move = await moveOf({
    setup: "create table t (v text, at point); insert into t (v) values ('first'), ('doomed'), ('third')",
  });
  const proxy = await Proxy.before(move.source);
  const row = Buffer.from("d\0\0\0\x0edoomed\t\\N\n", "latin1");
  proxy.tamper = (bytes) => {
    const at = bytes.indexOf(row);
    return at < 0 ? bytes : Buffer.concat([bytes.subarray(0, at), bytes.subarray(at + row.length)]);
  };
  await move.fails(
    ["run", "--yes", "--source", proxy.url],
    4,
    "public.t",
    "the snapshot has 3 rows, and the target got 2",
  );
  await move.finish();
});

slow(test)("the count of a table that was resumed fails when a copied row was removed", async () => {
  const move = await moveOf({ setup: TABLES, plan: { chunk: "32kB", jobs: 1 } });
  await (await move.hold("run --yes", /chunk 2 of/)).kill();
  await move.target.tamper("delete from keyed where id = 5");
  await move.fails("run --yes", 4, /public.keyed .* 3,000 rows, and the target got 2999/);
  await move.rcdml("bulk-copy --redo keyed");
  await move.finish();
});

slow(test).each([
  [
    "an updated row is missing",
    "delete from keyed where id = 7",
    "update keyed set v = 'new' where id in (7, 8)",
    "keyed",
    /2 rows to be updated or deleted.* it was 1/,
  ],
  [
    "a keyless row is missing",
    "delete from keyless where n = 2",
    "delete from keyless where n = 2",
    "keyless",
    /1 row to be updated or deleted.* it was 0/,
  ],
  [
    "a truncated table was short of a row",
    "delete from keyless where n = 2",
    "truncate keyless",
    "keyless",
    /3 rows to be updated or deleted.* it was 2/,
  ],
  [
    "an inserted key is there already",
    "insert into keyed values (0, 'stray')",
    "insert into keyed values (0, 'real')",
    "keyed",
    /holds a row that the source does not/,
  ],
])("a merge fails with exit 4, and --redo repairs, when %s", async (_, damage, write, table, message) => {
  const move = await moveOf({ setup: TABLES });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(damage);
  await move.source.run("insert into child values (2, 2)", write);
  await move.fails("merge", 4, message, `rcdml repair public.${table}`);
  expect(await move.target.count("child")).toBe(1);
  const file = await move.target.value("select pg_relation_filenode('child')");
  await move.rcdml(`bulk-copy --redo public.${table}`);
  expect(await move.target.value("select pg_relation_filenode('child')")).toBe(file);
  await move.finish();
});

slow(test)("a count that fails inside the freeze lifts it", async () => {
  const move = await moveOf({ setup: TABLES });
  const run = await move.hold("run --yes", "downtime.freeze");
  await move.source.run("delete from keyed where id = 9");
  await move.target.tamper("delete from keyed where id = 9");
  expect(await run.release()).toMatchObject({ code: 4, error: expect.stringContaining("The freeze is lifted") });
  expect(await move.source.attempt("delete from keyed where id = 10")).toBe("ok");
});

slow(test)("verify names the rows that differ, and run stops before the freeze", async () => {
  const move = await moveOf({ setup: TABLES, plan: { chunk: "32kB" } });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(`
    update keyed set v = 'row 42 ' where id = 42; delete from keyed where id = 2999; insert into keyed values (-1, null);
    insert into keyless values (1)`);
  await move.fails(
    "verify",
    4,
    "(id)=(42) differs",
    "(id)=(2999) is missing",
    "(id)=(-1) is only on the target",
    "(n)=(1) is only on the target",
  );
  const { equal, tables } = await move.json("verify");
  expect({ equal, tables }).toMatchObject({
    equal: false,
    tables: [{ equal: true }, { sourceRows: 3000, targetRows: 3000, equal: false }, { targetRows: 4 }],
  });
  await move.fails("run --yes", 4, "(id)=(42) differs", "rcdml repair public.keyed public.keyless");
  expect(await move.source.traces()).not.toContain("guard");
  await move.rcdml("bulk-copy --redo public.keyed --redo public.keyless");
  await move.finish();
});

slow(test)("verify: counts looks at counts alone", async () => {
  const move = await moveOf({ setup: TABLES, plan: { verify: "counts" } });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper("update keyed set v = '' where id = 1; delete from keyless where n = 2");
  expect((await move.fails("run --yes", 4, "public.keyless")).said).not.toMatch("public.keyed");
});

slow(test)("verify raises no false alarm under writes", async () => {
  const move = await moveOf({ setup: bank(), plan: { chunk: "64kB" } });
  const teller = new Teller(move.source);
  await move.rcdml("run --until bulk-copy", "verify", "verify", "verify", "run --yes");
  await teller.expectServed(move);
});

slow(test)("verify goes on when a table is rewritten under its snapshot", async () => {
  const move = await moveOf({ setup: TABLES, plan: { chunk: "32kB" } });
  await move.rcdml("run --until bulk-copy");
  const verify = await move.hold("verify", "verify.compare");
  await move.source.run("truncate keyless", "cluster keyed using keyed_pkey");
  expect(await verify.release()).toMatchObject({
    code: 0,
    said: expect.stringContaining("changed under the snapshot"),
  });
});

slow(test)("verify keeps the tables that it has compared when another is truncated", async () => {
  const move = await moveOf({ setup: TABLES });
  await move.rcdml("run --until bulk-copy");
  const reads = async () => {
    await expect.poll(() => move.source.count("pg_stat_activity where application_name like 'rcdml%'")).toBe(0);
    return Number(await move.source.value("select seq_scan from pg_stat_user_tables where relname = 'keyed'"));
  };
  const before = await reads();
  const verify = await move.hold("verify", "verify.compare");
  await move.source.run("truncate keyless");
  expect(await verify.release()).toMatchObject({ code: 0, stdout: expect.stringContaining("3,001 rows in 3 tables") });
  expect(await reads()).toBe(before + 1);
});

slow(test)(
  "after Go Live, verify covers what the log does not, and says when the target has writes of its own",
  async () => {
    const move = await moveOf({
      setup: `${TABLES} create unlogged table cache as select 1 as n; select lo_from_bytea(7001, 'bytes')`,
    });
    await move.rcdml("run --yes", "verify");
    await move.target.run("delete from cache; select lo_put(7001, 0, 'B')");
    await move.fails("verify", 4, "public.cache differs", "Large object 7001 differs");
    await move.target.run("update keyed set v = 'live' where id = 3");
    await move.fails("verify", 4, "has taken writes of its own since Go Live, in public.keyed");
  },
);
