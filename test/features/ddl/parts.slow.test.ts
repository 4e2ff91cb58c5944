import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { cloneTest } from "../../support/tools.js";

const moveOf = useServers();
const TABLES = `
  create table member (id int primary key, email text, plan text, score int constraint small check (score < 10));
  create index by_score on member (score);
  create table visit (day int, member int, note text collate "C") partition by range (day);
  create table visit_0 partition of visit default;
  create function fee() returns int language sql as 'select 1';`;
const ROWS =
  "insert into member values (1, 'a', null, 1), (2, 'a', null, 2); insert into visit (day, member) values (1, 1), (1, 7);";

const DEPLOY = `
  set role mover;
  delete from member where id = 2; delete from visit where member = 7;
  create function folded(text) returns text language sql immutable as 'select lower($1)';
  create unique index one_email on member (folded(email));
  alter table member drop constraint small, add constraint large check (score > 0), alter plan set default 'free', alter email set not null;
  insert into member values (3, 'c', 'paid', 50);
  drop index by_score;
  alter table member rename constraint member_pkey to member_key; alter table member add unique (score) with (fillfactor = 70);
  grant select (email), insert on member to clerk; revoke execute on function fee from public;
  create function tidy() returns trigger language plpgsql security definer as 'begin return new; end';
  create trigger tidy before insert on member for each row execute function tidy();
  revoke all on function tidy from public; alter function tidy owner to clerk;
  create or replace function fee() returns int language sql as 'select 2';
  alter table member enable row level security; create policy mine on member for select to clerk using (email = current_user);
  create index on visit (member); alter table visit add foreign key (member) references member, alter day set not null, alter day set default 0`;

const SCENE = {
  ...PLAIN_ROLE,
  roles: `${PLAIN_ROLE.roles}; ${role("clerk")} grant clerk to mover`,
  setup: `grant create on schema public to clerk; ${TABLES} ${ROWS}`,
};

async function withFile(sql: string, plan = {}) {
  const move = await moveOf({ ...SCENE, plan: { schema: { file: "target.sql" }, ...plan } });
  writeFileSync(join(move.folder, "target.sql"), `grant create on schema public to clerk; ${sql}`);
  return move;
}

async function expectSameDefinitions(move: Move) {
  await move.rcdml("cleanup --unseal --yes");
  expect(move.target.schema()).toBe(move.source.schema());
}

cloneTest(
  "with a schema file, a deploy's indexes, constraints, triggers, policies, defaults and functions are followed",
  async () => {
    const move = await withFile(TABLES);
    await move.rcdml("run --until bulk-copy");
    await move.source.run(DEPLOY);
    await (await move.hold("merge", /"type":"merged"/)).kill();
    expect((await move.rcdml("merge")).said).toMatch(
      /Followed a schema change: .*the unique index one_email of public.member/,
    );
    expect(await move.target.count("pg_stats where tablename = 'one_email'")).toBe(1);
    await move.finish({ schemas: false });
    await expectSameDefinitions(move);
  },
);

cloneTest("and so is one that comes before the copy, inside the freeze, or on the way back", async () => {
  const move = await withFile(TABLES, { rollback: true });
  await move.rcdml("replicate");
  await move.source.run("alter table member alter plan set default 'trial'");
  const run = await move.hold("run --yes", "merge.apply");
  await move.source.run("create unique index one_visit on visit (day, member)");
  expect((await run.release()).code).toBe(0);
  expect(await move.target.attempt("insert into visit (day, member) values (1, 1)")).toBe("23505");
  await move.target.run(DEPLOY);
  await move.rcdml("rollback --yes");
  await move.expectEqual();
  await expectSameDefinitions(move);
});

test("where the table is another, the cutover stops, and the SQL that it gives lets it go on", async () => {
  const move = await withFile(TABLES.replace("id int", "id bigint"));
  await move.rcdml("run --until bulk-copy");
  await move.source.run(
    "delete from member where id = 2; create unique index one_email on member (email); alter table member drop constraint small",
  );
  expect((await move.rcdml("merge")).said).toMatch("Not followed");
  const { error } = await move.fails(
    "run --yes",
    3,
    "the unique index one_email of public.member",
    "the constraint small of",
  );
  await move.target.run(
    error
      .split("\n")
      .filter((line) => line.startsWith("  "))
      .join(""),
  );
  await move.finish({ schemas: false });
  expect(await move.target.attempt("insert into member values (4, 'a', null, 99)")).toBe("23505");
});

test("what cannot be followed is named, and --redo goes on without it", async () => {
  const move = await withFile(TABLES);
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`${role("auditor")} create view emails as select email from member;
    create policy audit on member to auditor using (true); grant select on visit to auditor`);
  const names = ["public.emails", "the policy audit of public.member", "SELECT on public.visit to auditor"];
  await move.fails("run --yes", 3, ...names, 'role "auditor" does not exist', "rcdml bulk-copy --redo");
  expect((await move.rcdml("bulk-copy --redo")).said).toMatch(/stays as it is.*public.emails/);
  await move.finish({ schemas: false });
});

test("a deploy that is run on both sides needs nothing more, and one that adds a column loses no index", async () => {
  const move = await withFile(TABLES, { ddl: "stop" });
  await move.rcdml("run --until bulk-copy");
  const both = "create view one as select 1; alter table member alter plan set default 'free', drop constraint small";
  await Promise.all([move.source.run(both), move.target.run(both)]);
  await move.source.run("alter table member add code int; create unique index one_code on member (code)");
  await move.fails("merge", 3, "rcdml bulk-copy --redo public.member");
  await move.target.run("alter table member add code int");
  await move.rcdml("bulk-copy --redo public.member");
  const { error } = await move.fails("run --yes", 3, "have not followed: the unique index one_code of public.member.");
  expect(error).toMatch("CREATE UNIQUE INDEX one_code ON public.member");
  await move.target.run("create unique index one_code on member (code)");
  await move.finish({ schemas: false });
});

cloneTest("partitions that come, go or get other bounds are followed, and an extract fits a new check", async () => {
  const tables = `${TABLES} create table visit_5 partition of visit for values from (5) to (6);
                  create table visit_6 partition of visit for values from (6) to (7);`;
  const move = await withFile(tables, { extract: "files" });
  await move.source.run(`set role mover; ${tables.slice(TABLES.length)}`);
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`set role mover;
    create table visit_9 partition of visit for values from (9) to (10); insert into visit (day, member) values (9, 1);
    alter table visit detach partition visit_5; alter table visit detach partition visit_6;
    alter table visit attach partition visit_6 for values from (5) to (8);
    update member set score = 5; alter table member add check (score > 4)`);
  const { error } = await move.fails("merge", 3, "public.visit_9 is new");
  await move.target.run(`set role mover; ${/^ {2}create table .*/m.exec(error)![0]}`);
  await move.rcdml("bulk-copy --redo", "merge", "bulk-copy --reload");
  await move.finish({ schemas: false });
  await expectSameDefinitions(move);
});

test("a second change to what the operator has once brought over is not taken as done", async () => {
  const move = await withFile(TABLES);
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create view top as select id from member");
  await move.rcdml("merge");
  await move.target.run("create view top as select id from member");
  await move.source.run("create or replace view top as select id from member where score > 5");
  await move.fails("run --yes", 3, "have not followed: view public.top.");
  await move.target.run("create or replace view top as select id from member where score > 5");
  await move.finish({ schemas: false });
});

test("reading the definitions gives way to a deploy that locks one table after another", async () => {
  const views = "create view a as select id from member; create view b as select day from visit;";
  const move = await withFile(TABLES + views);
  await move.source.run(`set role mover; ${views}`);
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create index on member (email)");
  const deploy = await move.source.session();
  await deploy.query("begin; set lock_timeout = '900ms'; lock table b");
  const merge = move.start("merge");
  await expect.poll(() => move.source.count("pg_locks where not granted")).toBe(1);
  await deploy.query("lock table a; commit");
  expect((await merge.ended).said).toMatch("Followed a schema change: the index member_email_idx");
});
