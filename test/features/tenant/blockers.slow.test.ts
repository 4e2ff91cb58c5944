import { describe, expect, test } from "vitest";
import type { Database } from "../../support/database.js";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { expectMoved, rowsOf, shops, TENANT } from "../../support/shops.js";

const moveOf = useServers();
type Found = { code: string; problem: string; fix: string };
const told = ({ blockers }: { blockers: Found[] }) =>
  blockers.map(({ code, problem, fix }) => `${code}: ${problem} ${fix}`);

/** Kills the command once the shop's customers are gone from that side, and its own row is not. */
async function killWhileDeleting(move: Move, words: string, side: Database) {
  const holder = await side.session();
  await holder.query("begin; select from shop where id = 42 for share");
  const command = move.start(words);
  await expect.poll(() => side.count("customer where shop_id = 42")).toBe(0);
  await command.kill();
  await holder.query("rollback");
}

test("check says how it classes each table, and counts its rows", async () => {
  const move = await moveOf(shops());
  const { ok, tenant } = await move.json("check");
  expect([ok, tenant.map(Object.values)]).toEqual([
    true,
    [
      ["public.country", "shared", [], 1],
      ["public.customer", "tenant", ["shop_id"], 2],
      ["public.event", "tenant", ["shop_id"], 4],
      ["public.line", "tenant", ["sale_id -> public.sale"], 8],
      ["public.region", "shared", [], 1],
      ["public.remark", "tenant", ["parent_id -> public.remark", "sale_id -> public.sale"], 8],
      ["public.sale", "tenant", ["customer_id -> public.customer"], 4],
      ["public.shop", "tenant", ["id"], 1],
      ["public.version", "shared", [], 0],
      ["public.visit", "tenant", ["shop_id"], 2],
    ],
  ]);
  await move.target.run("select setval('sale_id_seq', 10000)");
  expect((await move.rcdml("check")).said).toContain("Both servers' public.sale_id_seq will give 10001");
  move.setPlan({ tenant: { table: "shop", keys: [42, 99] } });
  expect(told(await move.json("check"))).toEqual([
    expect.stringMatching(/public.country to a tenant, though public.shop refers.*shared: \[public.country\]/s),
    expect.stringContaining("public.region"),
    expect.stringContaining("public.version"),
    expect.stringContaining("columns: { public.visit: shop_id }"),
    expect.stringContaining("The source has no shop 99"),
  ]);
  move.setPlan({ tenant: { ...TENANT, keys: ["4'2"] } });
  await move.fails("check", 3, "Correct tenant.keys");
  move.setPlan({ tenant: TENANT, switch: { hosts: true } });
  await move.fails("check", 2, "switch.hosts is for a move of whole tables");
});

test("whatever would cross the boundary or collide is found before anything is written", async () => {
  const move = await moveOf(
    shops({
      both: `alter table sale add seller_id int references customer; alter table visit add sale_id int references sale;
             alter table customer add code int, add unique (code) deferrable, add span int4range, add exclude using gist (span with &&);
             alter table country add number serial; alter table remark add shop_id int`,
      setup: `update sale set seller_id = 11 where id = 4211; update sale set seller_id = 421 where id = 4311;
              insert into visit values (1, 'x', 4212); insert into remark values (1, null, null, 42); update customer set code = 5, span = '[1,5)' where id = 421;
              insert into country values ('it', 1, 'Italy'); update shop set country = 'it' where id = 43`,
      targetSetup: `update customer set email = '42.1@EXAMPLE.com', code = 5, span = '[4,9)' where id = 71; insert into sale values (4222, 71);
                    select setval('remark_id_seq', 4000); update country set name = 'Norge'`,
    }),
  );
  const before = await move.target.contents();
  const found = told(await move.json("check")).join("\n");
  for (const words of [
    /tenant-crossing: .*public.sale belong to this tenant, and refer by sale_seller_id_fkey.*\(id\)=\(4211\).*\n.*\n.*keys: \[42, 1\]/,
    /tenant-crossing: .*public.sale refer by sale_seller_id_fkey.*\(id\)=\(4311\).*\n.*\n.*keys: \[42, 43\]/,
    /tenant-crossing: .*public.visit belong to two tenants/,
    /tenant-crossing: .*public.remark have the tenant's key in shop_id.*\n.*\n.*columns: \{ public.remark: shop_id \}/,
    /tenant-collision: .*customer_email.*42.1@example.com/,
    /tenant-collision: .*customer_code_key/,
    /tenant-collision: .*customer_span_excl/,
    /tenant-collision: .*sale_pkey: \(id\)=\(4222\)/,
    /tenant-sequence: .*public.remark_id_seq would later reach 4222.*restart with 1008444/,
    /tenant-shared: .*public.country.*\(code\)=\(no\)/,
  ])
    expect(found).toMatch(words);
  move.setPlan({ tenant: { ...TENANT, keys: [43] } });
  await move.fails("run --yes", 3, "country_number_seq would later reach 2");
  expect([await move.target.contents(), await move.target.traces(), await move.source.traces()]).toEqual([
    before,
    [],
    [],
  ]);
});

test("so is what only the target's definitions and orphans would make of the rows", async () => {
  const move = await moveOf(
    shops({
      both: `create sequence invoice; create sequence ticket as int2; create domain ticket_number as int2 default nextval('ticket');
             alter table sale add number text unique, add ticket ticket_number; alter table sale alter number set default 'INV-' || nextval('invoice');
             create table zone (shop_id int not null references shop) partition by list (shop_id); create table note (sale_id int)`,
      setup: `update sale set number = 'INV-5', ticket = 300 where id = 4211; create table zone_42 partition of zone default; insert into zone values (42);
              alter table note add foreign key (sale_id) references sale`,
      targetSetup: `create table zone_7 partition of zone for values in (7); alter table line add check (amount > 5) not valid;
                    insert into note values (4212); alter table note add foreign key (sale_id) references sale not valid;
                    alter sequence customer_id_seq restart 400 cache 100; select nextval('customer_id_seq')`,
    }),
  );
  const found = told(await move.json("check")).join("\n");
  for (const words of [
    /public.invoice would later reach 5,/,
    /public.ticket would later reach 300,.*restart with 16534;/,
    /customer_id_seq would later reach 422/,
    /1 of the rows of public.zone would break the bounds/,
    /8 of the rows of public.line would break the check line_amount_check/,
    /rows of public.note refer by note_sale_id_fkey to rows that public.sale lacks there/,
  ])
    expect(found).toMatch(words);

  await move.source.run(`
    create table link (kind int, target_id int not null) partition by list (kind); create table link_page partition of link default;
    create table link_sale partition of link for values in (1); alter table link_sale add foreign key (target_id) references sale`);
  await move.fails("check", 3, "is on only some partitions of public.link, and not on public.link_page");
});

test("and again when it comes about later", async () => {
  const move = await moveOf(
    shops({
      both: `alter table sale add seller_id int references customer; alter table customer add code int unique deferrable;
             create table note (sale_id int); insert into note values (9000); alter table note add foreign key (sale_id) references sale not valid`,
      targetSetup:
        "create table page (name text primary key); insert into page values ('home'); alter table visit add foreign key (page) references page",
    }),
  );
  const { source, target } = move;
  await move.rcdml("run --until bulk-copy");
  await target.run("update customer set email = 'taken', code = 1 where id = 71");
  const others = await rowsOf(target, "but");
  for (const [write, words, undoing] of [
    [
      "update customer set email = 'TAKEN' where id = 421",
      "customer_email",
      "update customer set email = null where id = 421",
    ],
    ["update customer set code = 1 where id = 421", "customer_code_key", "update customer set code = null"],
    ["insert into sale values (2000000, 421)", "would later reach 2000000", "delete from sale where id = 2000000"],
    ["delete from note; insert into sale values (9000, 421)", "note_sale_id_fkey", "delete from sale where id = 9000"],
    ["update sale set seller_id = 421 where id = 111", "sale_seller_id_fkey", "update sale set seller_id = null"],
    ["insert into visit values (42, 'lost')", "visit_page_fkey", "delete from visit where page = 'lost'"],
    ["update country set name = 'Norge'", "public.country", "update country set name = 'Norway'"],
  ]) {
    await source.run(write!);
    await move.fails("run --yes --no-verify", 3, words!);
    await move.fails("status --check", 3, words!);
    await source.run(undoing!);
  }
  await move.rcdml("downtime --yes", "merge");
  await target.run("select setval('sale_id_seq', 4000)");
  await move.fails("go-live", 3, "sale_id_seq would later reach", "freeze is lifted");
  await target.run("select setval('sale_id_seq', 1000000)");
  await move.rcdml("run --yes");
  await expectMoved(move);
  expect(await rowsOf(target, "but")).toEqual(others);
});

test("rows that the target had of the tenant are refused, and abort leaves them", async () => {
  const move = await moveOf(shops());
  await move.rcdml("replicate");
  await move.target.run("insert into visit values (42, 'theirs')");
  await move.fails("bulk-copy", 3, "already has rows of shop 42, in public.visit");
  await move.rcdml("abort --yes");
  expect(await rowsOf(move.target, "of")).toEqual(["visit (42,theirs)"]);
});

test("purge refuses while a row that stays refers to the tenant's, and fires no trigger", async () => {
  const move = await moveOf(
    shops({
      setup: `create table audit (sale_id int references sale on delete cascade); insert into audit values (4211);
              create function forbid() returns trigger language plpgsql as 'begin raise division_by_zero; end';
              create trigger forbid before delete on line for each row execute function forbid()`,
      plan: { tables: { exclude: ["audit"] } },
    }),
  );
  await move.fails("purge --yes", 0);
  await move.rcdml("run --yes");
  move.setPlan({ tables: { exclude: [] } });
  await move.rcdml("run --yes");
  await move.fails("purge --yes", 3, "public.audit refer by audit_sale_id_fkey");
  await move.source.run("delete from audit");
  expect((await move.rcdml("cleanup --yes")).stdout).toContain("goes on refusing the writes of shop 42");
  await move.fails("run --yes", 3, "rcdml purge");
  move.setPlan({ tenant: undefined, tables: undefined });
  await move.source.run("create publication own for table visit");
  await move.fails("purge --yes", 1, "Give it replica identity full");
  await move.source.run("alter table visit replica identity full");
  await move.rcdml("purge --yes");
  expect(await rowsOf(move.source, "of")).toEqual([]);
});

test("purge names the rows that it leaves, and one that was killed is not forgotten", async () => {
  const move = await moveOf(shops());
  await move.rcdml("run --yes");
  await move.source.run("alter table visit rename shop_id to store_id");
  await killWhileDeleting(move, "purge --yes", move.source);
  await expect.poll(async () => (await move.json("status")).next).toBe("rcdml purge");
  await move.fails("cleanup --unseal --yes", 3, "partly deleted", "rcdml purge");
  expect((await move.rcdml("purge --yes")).said).toContain("old rows stay in public.visit");
  expect((await move.rcdml("cleanup --unseal --yes", "purge --yes")).said).toContain("No move of shop 42");
  await move.source.run("alter table visit rename store_id to shop_id");
  await move.fails("check", 3, "If it is the target, change nothing");
});

test("purge says which rights it has lost, before it deletes anything", async () => {
  const move = await moveOf(shops(PLAIN_ROLE));
  await move.rcdml("run --yes");
  const rows = await rowsOf(move.source, "of");
  await move.source.run("revoke delete on customer from mover; revoke select on line from mover");
  const grant = "grant select, delete on public.customer, public.line to mover;";
  await move.fails("purge --yes", 3, grant);
  expect(await rowsOf(move.source, "of")).toEqual(rows);
  await move.source.run(grant);
  await move.rcdml("purge --yes");
  expect(await rowsOf(move.source, "of")).toEqual([]);
});

test("after a rollback, status names a cleanup that was killed while it deleted the copy", async () => {
  const move = await moveOf(shops({ plan: { rollback: true } }));
  await move.rcdml("run --yes", "rollback --yes", "cleanup --yes");
  await killWhileDeleting(move, "cleanup --drop-copy --yes", move.target);
  await expect.poll(async () => (await move.json("status")).next).toBe("rcdml cleanup --drop-copy");
  await move.rcdml("cleanup --drop-copy --yes");
  expect([await rowsOf(move.target, "of"), await move.target.traces()]).toEqual([[], []]);
});

test("a sequence whose range only lacks an end is told to get one", async () => {
  const move = await moveOf(shops({ setup: "insert into sale (id, customer_id) values (2000000007, 421)" }));
  await move.fails("check", 3, "alter sequence public.sale_id_seq maxvalue 1999999999;");
  await move.target.run("alter sequence public.sale_id_seq maxvalue 1999999999");
  await move.rcdml("check");
});

describe("on version 18", () => {
  const moveOf = useServers({ versions: [18, 18] });

  test("a tenant's key in a virtual column is refused", async () => {
    const both = "create table note (n int primary key, shop_id int generated always as (n / 10) virtual)";
    const move = await moveOf(shops({ both, plan: { tenant: { ...TENANT, columns: { "*": "shop_id" } } } }));
    expect(told(await move.json("check"))).toEqual([expect.stringMatching(/public.note is a virtual column/)]);
  });
});
