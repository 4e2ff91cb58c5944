import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { SwitchingPool } from "../../../src/features/pool/pool.js";
import type { Database } from "../../support/database.js";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { onlyCommandOf, paste, stepsOf } from "../../support/shell.js";
import { expectMoved, rowsOf, shops, TENANT } from "../../support/shops.js";

const moveOf = useServers();
const WRITES = [
  "update shop set name = name where id = 42",
  "insert into customer (shop_id) values (42)",
  "update customer set shop_id = 42 where id = (select min(id) from customer)",
  "update line set amount = 6 where sale_id = 4211",
  "delete from sale where id = 4212",
  "insert into remark (parent_id) values (-4211)",
  "insert into visit values (42, 'late')",
  "delete from event where shop_id = 42",
  "truncate line",
];

test("a tenant moves with its changes, is purged, and no other row is touched", async () => {
  const move = await moveOf(
    shops({
      setup:
        "insert into region values (2, 'south'); insert into country values ('it', 2, 'Italy'), ('gr', 2, 'Greece')",
      plan: { switch: { command: 'echo "$RCDML_TENANT $RCDML_DIRECTION" > routed' } },
    }),
  );
  const { source, target } = move;
  const [others, definitions] = [await rowsOf(target, "but"), target.schema()];
  await move.rcdml("run --until bulk-copy");
  await expectMoved(move);
  for (const write of WRITES) expect([write, await target.attempt(write)]).toEqual([write, "25006"]);
  expect(await target.attempt("update line set amount = amount where sale_id = 711")).toBe("ok");

  await source.run(
    "update customer set shop_id = 42 where id = 11",
    "update customer set shop_id = 1 where id = 422",
    "update shop set country = 'it' where id = 42",
    "update remark set parent_id = -4211 where id = -4311",
    "delete from visit where ctid = (select min(ctid) from visit where shop_id = 42)",
    "update customer set email = case id when 11 then 'x' else '1.1@example.com' end where id = 11; update customer set email = '1.1@example.com' where id = 421",
    "update event set id = id + 11 where shop_id = 42 and id = 1",
    "update line set amount = 9",
  );
  await move.rcdml("merge");
  await expectMoved(move);
  expect(await target.run("select code from country order by 1")).toEqual([["it"], ["no"]]);
  await source.run("truncate visit, event; insert into visit values (42, 'new'), (1, 'new')");
  const { stdout } = await move.rcdml("run --yes");
  await expectMoved(move);
  expect(stdout).toContain("For shop 42: the target is live");
  expect(readFileSync(join(move.folder, "routed"), "utf8")).toBe("42 forward\n");
  expect(await rowsOf(target, "but")).toEqual(others);
  expect(await target.value("select last_value from sale_id_seq")).toBe("1000000");

  await source.run("insert into event values (1, 43)");
  for (const write of WRITES.filter((each) => !/event|min\(id/.test(each)))
    expect([write, await source.attempt(write)]).toEqual([write, "25006"]);
  expect(await source.attempt("update customer set shop_id = 42 where id = 431")).toBe("25006");
  expect(await source.attempt("delete from sale where id = 4312; truncate event")).toBe("ok");
  const [staying, moved] = [await rowsOf(source, "but"), await rowsOf(target, "of")];
  expect(await move.json("purge --yes")).toMatchObject({ rows: moved.length });
  expect([await rowsOf(source, "of"), await rowsOf(source, "but"), await rowsOf(target, "of")]).toEqual([
    [],
    staying,
    moved,
  ]);
  for (const write of [
    "insert into shop values (42)",
    "insert into visit values (42)",
    "insert into customer (shop_id) values (42)",
  ])
    expect(await source.attempt(write)).toMatch(/25006|23503/);
  expect(await source.attempt("insert into visit values (42)")).toBe("25006");
  expect(target.schema()).toBe(definitions);
  await move.fails(["check", "--source", target.url(), "--target", source.url()], 3, "To let the tenant come back");
  await move.rcdml("purge --yes", "cleanup --unseal --yes");
  expect([await source.traces(), await target.traces()]).toEqual([[], []]);
});

test("the freeze waits for the tenant's writers, and for no one else's", async () => {
  const move = await moveOf(shops({ plan: { wait: { writers: "300ms" } } }));
  await move.rcdml("run --until bulk-copy");
  const [ours, theirs, neighbour] = [
    await move.source.session("ours"),
    await move.source.session(),
    await move.target.session(),
  ];
  await theirs.query(
    "begin; update line set amount = 1 where sale_id = 111; insert into sale (customer_id) values (431)",
  );
  await neighbour.query("begin; update line set amount = 1 where sale_id = 711");
  await ours.query("begin; update line set amount = 2 where sale_id = 4211");
  await move.fails("run --yes", 3, /tenant's rows is still open \(pid \d+, ours/);
  await ours.query("commit; insert into sale values (4219, 421); update sale set note = 'new' where id = 4219");

  await move.rcdml("downtime --yes");
  for (const write of WRITES.slice(0, -1)) expect([write, await move.source.attempt(write)]).toEqual([write, "25006"]);
  expect(await move.source.attempt("update line set amount = 3 where sale_id = 4311")).toBe("ok");
  await move.rcdml("merge", "go-live");
  await Promise.all([theirs.query("commit"), neighbour.query("commit")]);
  await expectMoved(move);
  expect(await move.target.attempt(WRITES[3]!)).toBe("ok");
});

const ENTERING = (id: number) => `update customer set shop_id = 42 where id = ${id}`;
test.each([
  ["an old row that enters", "select", 11, ENTERING(11)],
  ["a new row that enters", "insert into customer values (19, 1)", 19, ENTERING(19)],
  ["a row that leaves and comes back", "update customer set shop_id = 1 where id = 421", 421, ENTERING(421)],
  ["a row that is still to come", "select", 429, "insert into customer values (429, 42)"],
])("a transaction that has written below %s is waited for", async (_, before, id, after) => {
  const both = "alter table sale alter constraint sale_customer_id_fkey deferrable initially deferred";
  const move = await moveOf(shops({ both, plan: { wait: { writers: "300ms" } } }));
  await move.rcdml("run --until bulk-copy");
  const [early, late] = [await move.source.session("early"), await move.source.session()];
  await move.source.run(before);
  await early.query(`begin; insert into sale (customer_id) values (${id})`);
  await move.source.run(after);
  await move.fails("run --yes", 3, /still open \(pid \d+, early/);
  await early.query("commit");
  await late.query("begin; insert into sale (customer_id) values (431)");
  await move.rcdml("run --yes");
  await expectMoved(move);
});

test("the guard makes no other tenant fail: in SERIALIZABLE, or after a key has been made wider", async () => {
  const move = await moveOf(shops());
  await move.rcdml("run --until bulk-copy");
  const sessions = [await move.source.session(), await move.source.session()];
  for (const step of [
    "begin isolation level serializable; set local enable_seqscan = off; insert into line values (#11, 3)",
    "insert into customer (shop_id) values (#)",
    "commit",
  ])
    for (const [at, session] of sessions.entries()) await session.query(step.replace("#", at ? "43" : "1"));
  await move.rcdml("run --yes");
  expect(
    await move.source.attempt("begin isolation level serializable; insert into line values (4211, 3); commit"),
  ).toBe("25006");
  await move.source.run("alter table sale alter id type int8; alter table line alter sale_id type int8");
  expect(await move.source.attempt("insert into sale values (3e9, 11); insert into line values (3e9, 1)")).toBe("ok");
  expect(await move.source.attempt("insert into line values (4211, 3)")).toBe("25006");
});

test("a commit that is in the WAL, and that no snapshot sees yet, is not passed over", async () => {
  const move = await moveOf(shops());
  await move.rcdml("run --until bulk-copy");
  const standby = (name: string) =>
    move.source.run(`alter system set synchronous_standby_names = '${name}'`, "select pg_reload_conf()");
  await standby("absent");
  const writer = await move.source.session();
  await expect.poll(() => move.source.value("show synchronous_standby_names")).toBe("absent");
  let writing: Promise<unknown> | undefined;
  // The checkpointer tells the other processes of the setting, a little later.
  const isWaiting = async () => {
    writing ??= writer
      .query("update line set amount = amount + 1 where sale_id = 4211")
      .then(() => (writing = undefined));
    return move.source.count("pg_stat_activity where wait_event = 'SyncRep'");
  };
  await expect.poll(isWaiting).toBe(1);
  await move.rcdml("merge").finally(() => standby(""));
  await writing;
  await move.rcdml("merge");
  await expectMoved(move);
});

test("a write that gets past the guard stops the seal", async () => {
  const move = await moveOf(shops());
  const held = await move.hold("run --yes", "go-live.carry");
  await move.source.run("set rcdml.way_back = on; update line set amount = 8 where sale_id = 4211");
  held.release();
  expect(await held.ended).toMatchObject({ code: 4, said: expect.stringContaining("Something wrote to public.line") });
  await move.rcdml("run --yes");
  await expectMoved(move);
});

test("a schema change stops the move until the target has it too", async () => {
  const move = await moveOf(shops());
  const { source, target } = move;
  await move.rcdml("run --until bulk-copy");
  for (const [deploy, words] of [
    [
      "alter table customer add tier int default 3; alter table sale drop note",
      /"tier" of public.customer is integer on the source, and absent/,
    ],
    ["alter table sale rename customer_id to buyer_id", /"buyer_id"/],
    ["alter table line add check (amount > 0)", /line_amount_check/],
    [
      "create table gift (sale_id int references sale); alter table line alter amount type int8 using amount * 2",
      /no table public.gift/,
    ],
  ] as const) {
    await source.run(deploy, "update line set amount = amount + 1");
    await move.fails("merge", 3, words);
    await target.run(deploy.replace(" using amount * 2", ""));
    await move.rcdml("merge");
  }
  await source.run("insert into gift values (4211), (111); create table note (shop_id int, stars int)");
  await move.fails("run --yes", 3, "columns: { public.note: shop_id }");
  await target.run("create table note (shop_id int, stars int); insert into note values (7, 42)");
  await source.run("insert into note values (42), (1)");
  const naming = (column: string) => ({ ...TENANT, columns: { ...TENANT.columns, "public.note": column } });
  move.setPlan({ tenant: naming("stars") });
  await move.fails("run --yes", 3, "are not those that have been copied, in public.note");
  move.setPlan({ tenant: naming("shop_id"), tables: { exclude: ["line"] } });
  await move.fails("run --yes", 3, "are not those that have been copied, in public.line");
  move.setPlan({ tables: undefined });
  await move.rcdml("check", "run --yes");
  expect(await source.attempt("update line set amount = 1 where sale_id = 4211")).toBe("25006");
  expect(await target.run("select * from gift, note order by 2")).toEqual([
    [4211, 7, 42],
    [4211, 42, null],
  ]);
  await Promise.all([source, target].map((side) => side.run("alter table sale rename buyer_id to customer_id")));
  await expectMoved(move);
});

test("verify, repair and abort touch only the tenant's rows", async () => {
  const move = await moveOf(shops());
  const { source, target } = move;
  const [others, definitions] = [await rowsOf(target, "but"), [source.schema(), target.schema()]];
  await move.rcdml("run --until bulk-copy", "verify");
  await target.tamper(
    "delete from customer where id = 421; update line set amount = 0 where sale_id = 4221; insert into visit values (42, 'x')",
  );
  await move.fails("verify", 4, "(id)=(421) is missing", "(sale_id, n)=(4221,1) differs");
  const { repaired } = await move.json("repair");
  expect(
    repaired
      .map(({ name, added, removed, replaced }: Record<string, unknown>) => [name, added, removed, replaced])
      .sort(),
  ).toEqual([
    ["public.customer", 1, 0, 0],
    ["public.line", 0, 0, 2],
    ["public.visit", 0, 1, 0],
  ]);
  await expectMoved(move);
  expect((await move.json("status")).tables).toContainEqual(
    expect.objectContaining({ name: "public.customer", rows: 2 }),
  );

  await source.run(
    "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()",
    "delete from sale where id = 4211",
  );
  await move.fails("merge", 3, "rcdml repair");
  await move.rcdml("repair");
  await expectMoved(move);
  await move.rcdml("abort --yes");
  expect([await rowsOf(target, "of"), await rowsOf(target, "but")]).toEqual([[], others]);
  expect([source.schema(), target.schema()]).toEqual(definitions);
});

test("verify keeps to the throttle and can be suspended, before the seal and after it", async () => {
  const move = await moveOf(shops({ setup: "insert into line select 4211, n, n from generate_series(3, 5500) n" }));
  const reading = (side: Database) =>
    side.count(
      "pg_stat_activity where datname = current_database() and query like '%fetch 1 from rows%' and pid <> pg_backend_pid() and xact_start is not null",
    );
  const lines = async () =>
    (await move.json("verify")).tables.find(({ name }: { name: string }) => name === "public.line");
  for (const words of ["run --until bulk-copy", "run --yes"]) {
    move.setPlan({ throttle: {} });
    await move.rcdml(words);
    move.setPlan({ throttle: { rate: "20kB/s" }, snapshot: { max: "1s" } });
    const verify = move.start("verify");
    await expect.poll(() => Promise.all([move.source, move.target].map(reading))).toEqual([1, 1]);
    await move.rcdml("pause");
    await verify.logged(/The comparison is suspended/);
    await expect.poll(() => Promise.all([move.source, move.target].map(reading))).toEqual([0, 0]);
    expect(verify.running).toBe(true);
    await verify.kill();
    await move.rcdml("resume");
    move.setPlan({ throttle: { rate: "10MB/s" } });
    expect(await lines()).toMatchObject({ equal: true, sourceRows: 5506, targetRows: 5506 });
  }
  await move.target.run("update line set amount = 0 where (sale_id, n) = (4211, 5400)");
  expect(await lines()).toMatchObject({ equal: false });
});

test("two tenants are on their way at once, and one comes back with its writes", async () => {
  const move = await moveOf(shops({ plan: { rollback: true } }));
  const { source, target } = move;
  const moving = (key: number) => move.setPlan({ tenant: { ...TENANT, keys: [key] } });
  await move.rcdml("run --until bulk-copy");
  move.setPlan({ tenant: { ...TENANT, keys: [43, 42] } });
  await move.fails("check", 3, /Another migration, app\d+_42, has shop 42/);
  moving(43);
  await move.rcdml("run --yes");
  moving(42);
  await move.rcdml("run --yes");
  await expectMoved(move, [42, 43]);
  await move.fails("purge --yes", 3, "--give-up-rollback");

  moving(43);
  await move.rcdml("purge --give-up-rollback --yes");
  // The table has no key, and the other move still publishes it.
  await target.run(
    "update visit set page = 'moved'; insert into sale (customer_id) values (421), (71); delete from sale where id = 4222",
  );
  const others = await rowsOf(source, "but");
  moving(42);
  for (const side of [source, target]) await side.run("create table gift (sale_id int references sale)");
  await move.rcdml("verify");
  expect(await source.attempt("insert into gift values (4211)")).toBe("25006");
  await move.rcdml("rollback --yes");
  await expectMoved(move);
  expect(await rowsOf(source, "but")).toEqual(others);
  const write = "update line set amount = 1 where sale_id = 4211";
  expect([
    await source.attempt(write),
    await target.attempt(write),
    await target.attempt(write.replace("4211", "4311")),
  ]).toEqual(["ok", "25006", "ok"]);
  await move.rcdml("cleanup --yes");
  await move.fails("run --yes", 3, /rcdml cleanup --drop-copy --name app\d+_42$/m);
  await move.rcdml("cleanup --drop-copy --yes", "check");
  expect(await rowsOf(target, "of")).toEqual([]);
  for (const side of [source, target])
    expect(await side.value("select relreplident from pg_class where relname = 'visit'")).toBe("d");
});

test("a rehearsal leaves the live target alone", async () => {
  const move = await moveOf(shops());
  const before = [await move.target.contents(), move.source.schema()];
  const { ok, tables } = await move.json("rehearse");
  expect([ok, tables.find(({ name }: { name: string }) => name === "public.line").rows]).toEqual([true, 8]);
  expect([await move.target.contents(), move.source.schema()]).toEqual(before);
  await move.target.run("update shop set name = 'shop 42' where id = 7");
  await move.fails("rehearse", 3, "collides");
});

test("the manual's commands move a tenant without a superuser, and a SwitchingPool stays where it is", async () => {
  const move = await moveOf(shops(PLAIN_ROLE));
  const [plan] = stepsOf("docs/tenant.md");
  const { tenant, ...rest } = parse(plan!.block);
  move.setPlan({ ...rest, tenant: { ...tenant, shared: TENANT.shared }, throttle: { rate: "1MB/s" } });
  writeFileSync(join(move.folder, "route.sh"), "#!/bin/sh\n", { mode: 0o755 });
  const pool = new SwitchingPool({ source: move.source.url(), target: move.target.url() });
  onTestFinished(() => pool.end());
  const ids = async () =>
    (await pool.query("update shop set name = name where id <> 42 returning id")).rows.map(({ id }) => id).sort();
  expect(await ids()).toEqual([1, 43]);
  const moved = await rowsOf(move.source, "of");
  await paste(onlyCommandOf("docs/tenant.md").replace(/rcdml (run|purge)$/gm, "$& --yes"), move.folder, move.env);
  expect([await rowsOf(move.target, "of"), await rowsOf(move.source, "of"), await ids()]).toEqual([moved, [], [1, 43]]);
  expect(await move.source.traces()).toEqual(["guard", "schema rcdml_move_2"]);
});

test("a table with too many changes to keep in memory is copied again", async () => {
  const move = await moveOf(shops());
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "set session_replication_role = replica; insert into line select 4211, n, 1 from generate_series(3, 200010) n",
  );
  expect((await move.rcdml("merge")).said).toContain("Copied the tenant's rows of public.line.");
  expect(await move.target.count("line where sale_id = 4211")).toBe(200_010);
});

test("a constraint that follows a backfill can be added once the rows have had that, also before a rollback", async () => {
  const move = await moveOf(shops({ plan: { rollback: true } }));
  const deploy = async (column: string, [live, other]: Database[], others: string, words: string) => {
    const add = `alter table customer add ${column} text; update customer set ${column} = 'a' where`;
    const tighten = `alter table customer alter ${column} set not null`;
    await live!.run(`${add} true; ${tighten}`);
    await other!.run(`${add} ${others}`);
    await move.fails(words, 3, /set not null/i);
    await other!.run(tighten);
    await move.rcdml(words);
  };
  await move.rcdml("run --until bulk-copy");
  await deploy("tier", [move.source, move.target], "shop_id <> 42", "run --yes");
  await deploy("mood", [move.target, move.source], "shop_id <> 42", "rollback --yes");
  expect(await rowsOf(move.source, "of")).toEqual(await rowsOf(move.target, "of"));
});

test("a definition that is to stay different can be accepted", async () => {
  const move = await moveOf(shops());
  await move.rcdml("run --until bulk-copy");
  await move.source.run("alter table line add check (amount > 0)");
  await move.fails("run --yes", 3, "bulk-copy --redo");
  await move.rcdml("bulk-copy --redo", "run --yes");
  await expectMoved(move);
});
