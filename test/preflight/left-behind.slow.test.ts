import { existsSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type Move, useServers } from "../support/move.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();

type Finding = { problem: string; fix: string };
const textOf = (findings: Finding[]) => findings.map(({ problem, fix }) => `${problem} ${fix}`).join("\n");
const writeSchema = (move: Move, sql: string) => writeFileSync(join(move.folder, "target.sql"), sql);
const inFile = { schema: { file: "target.sql" } };

cloneTest(
  "a misspelt name in tables.include is a blocker until the move has begun, and the result counts what stays",
  async () => {
    const move = await moveOf({
      setup: `create table users (id int primary key); create table orders (id int); create table "Notes" (id int);
            create table doomed (id int); create table later (n int) partition by list (n); create view seen as select 1;
            create table log (n int) partition by list (n); create table log_1 partition of log default;
            create schema old; create table old.t (id int)`,
      plan: {
        tables: { include: ["users", "order", "public.oders", "notes", "old.t", "later", "seen", "next_*"] },
        schemas: { exclude: ["old"] },
      },
    });
    const { blockers, warnings } = await move.json("check");
    expect(textOf(blockers).split("\n")).toEqual([
      expect.stringMatching(/order matches no table.*Did you mean orders\?/),
      expect.stringMatching(/public.oders matches no table.*Did you mean public.orders\?/),
      expect.stringMatching(/notes matches no table.*Did you mean Notes\?/),
      expect.stringMatching(/old.t matches no table/),
    ]);
    expect(textOf(warnings).match(/\S+(?= matches no table)/g)).toEqual(["seen", "next_*"]);
    await move.fails("run --yes", 3, "order matches no table");

    move.setPlan({ tables: { include: ["users", "orders", "doomed"] } });
    expect((await move.rcdml("check")).stdout).toMatch("3 tables left behind");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("drop table doomed");
    await move.rcdml("check");
    const { stdout } = await move.rcdml("run --yes");
    expect(stdout).toMatch('3 tables left behind on the source: old.t, public."Notes", public.log_1.');
    expect(await move.json("go-live")).toMatchObject({ leftBehind: 3 });
  },
);

cloneTest("a plan named rcdml.yml is read, init leaves it alone, and one that is passed over is named", async () => {
  const move = await moveOf({ setup: "create table a (); create table b ()", plan: { tables: { include: ["a"] } } });
  const at = (name: string) => join(move.folder, name);
  renameSync(at("rcdml.yaml"), at("rcdml.yml"));
  expect(await move.json("check")).toMatchObject({ leftBehindTables: ["public.b"] });
  await move.fails("init", 3, "rcdml.yml is already there");
  expect(existsSync(at("rcdml.yaml"))).toBe(false);

  move.setPlan({ tables: { include: ["b"] } });
  expect((await move.rcdml("check")).said).toMatch(/rcdml.yml beside it is not read.*source: public.a\./s);
  expect((await move.rcdml("check --plan rcdml.yml")).said).not.toMatch("is not read");
});

cloneTest("check warns of all that ties a table that moves to one that stays, and of nothing else", async () => {
  const trigger = (name: string, table: string, body: string, given = "") => `
    create function ${name}() returns trigger language plpgsql as $$ begin ${body}; return new; end $$;
    create trigger ${name.replace(/.*\./, "")} after insert on ${table} for each row execute function ${name}(${given});`;
  const auth = `create schema auth; create table auth.users (id int primary key); create table auth.sessions (id int);
                create policy provided on auth.users using (true); ${trigger("auth.own", "auth.users", "delete from auth.sessions")}`;
  const move = await moveOf({
    plan: { tables: { exclude: ["stay*"] }, schemas: { exclude: ["auth"] } },
    targetSetup: auth,
    setup: `${auth} create sequence ids;
      create table account (id int primary key default nextval('ids'), owner int constraint owned references auth.users, sessions int);
      create table "Tally" (n int); create table stay (id int default nextval('ids'), account int constraint billed references account);
      create table stay_log (n int);
      create function bump() returns void language sql as 'update "Tally" set n = n + 1';
      ${trigger("direct", "stay", "INSERT INTO Account DEFAULT VALUES")} ${trigger("indirect", "stay", "perform bump()")}
      ${trigger("generic", "account", "execute format('insert into %I default values', tg_argv[0])", "'stay_log'")}
      ${trigger("at_home", "account", `update "Tally" set n = new.stay; update account set sessions = 1`)}
      ${trigger("also_at_home", "stay", "insert into stay_log values (new.account)")}
      ${trigger("signed_up", "auth.users", "insert into public.account default values")}
      create policy mine on auth.sessions using (id > 0);
      create view joined as select account from stay join account on account.id = account; create view apart as table stay_log;
      create view members as table auth.users; create view auth.accounts as table account;
      create function settle() returns void language sql as 'delete from stay_log; delete from account'`,
  });
  const { blockers, warnings } = await move.json("check");
  expect(blockers).toEqual([]);
  const named = (start: string) =>
    /: (.*?)\.( |$)/.exec(warnings.find(({ problem }: Finding) => problem.startsWith(start)).problem)?.[1];
  expect(named("These stay on the source")?.split(/(?<=\)), /)).toEqual([
    "constraint billed on table public.stay (public.account)",
    "trigger direct on table public.stay (public.account)",
    "trigger indirect on table public.stay (public.Tally)",
    "trigger signed_up on table auth.users (public.account)",
    "view auth.accounts (public.account)",
    "view public.joined (public.account)",
  ]);
  expect(named("These move")?.split(/(?<=\)), /)).toEqual([
    "constraint owned on table public.account (auth.users)",
    "trigger generic on table public.account (public.stay_log)",
    "view public.members (auth.users)",
  ]);
  expect(named("These use both")).toBe("function public.settle() (public.stay_log, public.account)");
  expect(named("These give values")).toBe("sequence public.ids (public.account, public.stay)");
  expect(named("These are on tables")).toBe(
    "policy mine on table auth.sessions, trigger signed_up on table auth.users",
  );
});

test("a sequence that is too narrow or would start again is a blocker, and each fix works", async () => {
  const move = await moveOf({
    plan: { ...inFile, tables: { exclude: ["spare"] } },
    setup: `create table plain (id serial); create table small (id smallserial); create table typed (id serial);
            create table ident (id int generated always as identity); create table swapped (id serial);
            create sequence loose as integer; create table drawn (id int default nextval('loose'));
            create sequence as_ever as integer; create table same (id bigint default nextval('as_ever'));
            create sequence ticket start 70; create sequence invoice_no; create table invoice (no int default nextval('invoice_no'));
            create sequence forgotten; create sequence spare;
            select setval('plain_id_seq', 2147483647), setval('small_id_seq', 32767), setval('typed_id_seq', 2147483647),
                   setval('ident_id_seq', 2147483647), setval('loose', 2147483647), setval('ticket', 80), setval('invoice_no', 90),
                   setval('swapped_id_seq', 60), setval('forgotten', 50)`,
  });
  const sql = `
    create table plain (id serial); alter table plain alter id type bigint; create table small (id smallserial); alter table small alter id type int;
    create domain id as bigint; create domain typed_id as id; create table typed (id serial); alter table typed alter id type typed_id;
    create table ident (id bigint generated always as identity (maxvalue 2147483647));
    create sequence loose as integer; create table drawn (id bigint default nextval('loose'));
    create sequence as_ever as integer; create table same (id bigint default nextval('as_ever'));
    create schema billing; create sequence billing.ticket; create sequence billing.numbers; create sequence unowned;
    create table invoice (no int default nextval('billing.numbers')); create table swapped (id int default nextval('unowned'));`;
  writeSchema(move, sql);
  const { blockers, warnings } = await move.json("check");
  expect(blockers.map(({ problem }: Finding) => /sequence (\S+?),? /.exec(problem)?.[1]).toSorted()).toEqual([
    "billing.numbers",
    "billing.ticket",
    "public.forgotten",
    "public.ident_id_seq",
    "public.loose",
    "public.plain_id_seq",
    "public.small_id_seq",
    "public.typed_id_seq",
    "public.unowned",
  ]);
  expect(textOf(warnings)).toMatch(/public.as_ever stops at the end of integer.*with or without the move/);
  await move.fails("run --yes", 3, "9 blockers");
  expect(await move.target.count("pg_class where oid >= 16384")).toBe(0);

  writeSchema(move, sql + blockers.map(({ fix }: Finding) => /add: (.*;)/.exec(fix)?.[1]).join("\n"));
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create sequence deployed start 40");
  await move.target.run("alter sequence loose as integer");
  await move.fails("run --yes", 3, "rcdml bulk-copy --redo");
  await move.rcdml("bulk-copy --redo");
  const { error } = await move.fails("run --yes", 3, "no sequence public.deployed", "public.loose stops");
  for (const [, fix] of error.matchAll(/[Oo]n the target: (.*;)/g)) await move.target.run(fix!);
  await move.rcdml(/Then run: rcdml (.*)/.exec(error)![1]!);
  await move.rcdml("run --yes");
  const next = (table: string) => move.target.value(`insert into ${table} as t default values returning t::text`);
  for (const table of ["plain", "typed", "ident", "drawn"]) expect(await next(table)).toBe("(2147483648)");
  expect([await next("small"), await next("invoice"), await next("swapped")]).toEqual(["(32768)", "(91)", "(61)"]);
  expect(await move.target.run("select nextval('ticket'), nextval('forgotten'), nextval('deployed')")).toEqual([
    ["81", "51", "40"],
  ]);
});

test("check and rehearse refuse a rollback that the target's layout would not allow", async () => {
  const log = "create table log (n int) partition by list (n); create table log_1 partition of log for values in (1);";
  const move = await moveOf({
    plan: { ...inFile, rollback: true },
    setup: `create table wide (id int primary key); create table cut (id int primary key); ${log}`,
  });
  const sql = `${log} create table log_more partition of log default; create table wide (id int primary key, extra text);
               create table cut (id int primary key) partition by range (id); create table cut_all partition of cut default`;
  const refusals = [
    /not be possible. The source's public.wide has no column "extra"/,
    /public.cut is partitioned on the target only/,
    /Only the target has the partition public.log_more/,
  ];
  writeSchema(move, `${sql}; commit work`);
  for (const words of ["check", "rehearse", "run --yes"]) await move.fails(words, 3, ...refusals);
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);

  // No trial can hold a file with a savepoint.
  writeSchema(move, `${sql}; savepoint made`);
  expect((await move.rcdml("check")).said).toMatch("For a rollback: The tables cannot be checked yet");
  await move.fails("rehearse", 3, ...refusals);

  await move.target.run(sql);
  move.setPlan({ schema: "existing" });
  for (const words of ["check", "rehearse"]) await move.fails(words, 3, ...refusals);
  move.setPlan({ transforms: [{ from: "wide", to: "wide" }] });
  await move.fails("rehearse", 3, "Transforms cannot be undone");
});
