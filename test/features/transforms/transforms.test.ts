import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { expectSame, MATCH_RULE, matches, winners } from "../../support/matches.js";
import { useServers } from "../../support/move.js";
import { slow } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";

const moveOf = useServers();
const matchMove = (rows: number, plan = {}) =>
  moveOf({ ...matches(rows), plan: { schema: "existing", transforms: [MATCH_RULE], ...plan } });

cloneTest(
  "rules rename, cast, filter and fan out any kind of table, and leave the target's schema as it was",
  async () => {
    const move = await moveOf({
      setup: `
      create type state as enum ('new', 'paid'); create domain cents as int check (value >= 0);
      create table "Order's" (id serial primary key, price cents, state state, tags text[], "a; b" text, twice int generated always as (id * 2) stored);
      alter table "Order's" alter "a; b" set storage external;
      insert into "Order's" (price, state, tags, "a; b") select n, 'new', array['x', 'x', n::text], repeat(md5(n::text), 100) from generate_series(1, 30) n;
      delete from "Order's" where id = 30;
      create table click (page text, at timestamptz) partition by list (page);
      create table click_a partition of click for values in ('a'); create table click_rest (at timestamptz, page text); alter table click attach partition click_rest default;
      insert into click values ('a', '2020-01-01'), ('a', '2020-01-01'), ('b', '2020-01-02'), (null, '2020-01-03');
      create table person (id serial primary key, name text); insert into person (name) values ('Ada L'), ('Bo K');
      create table kept (id int primary key, email text); insert into kept values (1, 'A@x'), (2, 'a@X');`,
      targetSetup: `
      create type state as enum ('open', 'closed');
      create function shout(text) returns text language sql immutable as 'select pg_catalog.upper($1)';
      create table sale (number bigint generated always as identity primary key, euros numeric(8, 2), state state, note text, twice int, seen date default current_date);
      create table tag (sale int, tag text, extra json); create unique index lowered on sale (lower(note), number) where euros > 0;
      create table visit (page text, day date, n serial); create table last_visit (page text, at timestamptz);
      create table person (id serial primary key, first text, last text); create table kept (id bigint primary key, email text);
      create table contact (address text primary key deferrable, origin text)`,
      plan: {
        schema: "existing",
        transforms: [
          {
            from: `public."Order's"`,
            to: "sale",
            select: `select id * 2 as number, price / 100.0 as euros, case state when 'new' then 'open' else 'closed' end as state,
                          shout("a; b") as note, twice from rows where id % 3 <> 0 -- a third is left behind`,
          },
          { from: "Order's", to: "tag", select: "select id as sale, unnest(tags) as tag, null as extra from rows;" },
          { from: "click", to: "visit", select: "select page, at::date as day from rows" },
          { from: "click", to: "last_visit", dedupe: { by: "page", keep: "at desc" } },
          {
            from: "person",
            to: "person",
            select: "select id, split_part(name, ' ', 1) as first, split_part(name, ' ', 2) as last from rows",
          },
          ...[
            ["kept", "lower(email)"],
            ["person", "lower(left(name, 1)) || '@x'"],
          ].map(([from, address]) => ({
            from,
            to: "contact",
            select: `select ${address} as address, '${from}' as origin from rows`,
            dedupe: { by: ["address"], keep: "length(origin) desc" },
          })),
        ],
      },
    });
    const schema = move.target.schema();
    await move.rcdml("run --until bulk-copy");
    await move.source.run(`
    update "Order's" set id = -id, state = 'paid', tags = tags[2:] where id < 10; delete from "Order's" where id = 20;
    delete from click_a where ctid = (select min(ctid) from click_a); update click set page = 'a' where page = 'b'; insert into click values (null, '2020-01-04');
    update person set name = 'Cy M' where id = 1; insert into person (name) values ('Di N'); delete from person where id = 3; update kept set email = 'B@x' where id = 2`);
    await move.rcdml("merge");
    await move.source.run(
      `truncate click_rest; insert into click values ('c', '2021-01-01'); insert into "Order's" (price, state) values (5, 'new')`,
    );
    const { rules } = await move.json("run --yes");

    expect(rules).toEqual([
      { from: "public.kept, public.person", to: "public.contact", rowsIn: 4, rowsOut: 3, duplicates: 1 },
      { from: "public.click", to: "public.last_visit", rowsIn: 3, rowsOut: 2, duplicates: 1 },
      { from: "public.person", to: "public.person", rowsIn: 2, rowsOut: 2, duplicates: 0 },
      { from: `public."Order's"`, to: "public.sale", rowsIn: 29, rowsOut: 20, duplicates: 0 },
      { from: `public."Order's"`, to: "public.tag", rowsIn: 29, rowsOut: 75, duplicates: 0 },
      { from: "public.click", to: "public.visit", rowsIn: 3, rowsOut: 3, duplicates: 0 },
    ]);
    await expectSame(
      move,
      `select id * 2, round(price / 100.0, 2), case state when 'new' then 'open' else 'closed' end, upper("a; b"), twice from "Order's" where id % 3 <> 0`,
      "select number, euros, state, note, twice from sale",
    );
    await expectSame(move, `select id, unnest(tags), null from "Order's"`, "table tag");
    await expectSame(move, "select page, at::date from click", "select page, day from visit");
    await expectSame(move, "select page, max(at) from click group by page", "table last_visit");
    await expectSame(move, "values (1, 'Cy', 'M'), (2, 'Bo', 'K')", "table person");
    await expectSame(move, "values ('a@x', 'kept'), ('b@x', 'person'), ('c@x', 'person')", "table contact");
    await expectSame(move, "table kept", "table kept");
    await move.rcdml("cleanup --yes");
    expect(move.target.schema()).toBe(schema);
    expect(
      await move.target.run(
        "select nextval('sale_number_seq'), nextval('person_id_seq'), nextval('visit_n_seq') > (select max(n) from visit)",
      ),
    ).toEqual([["63", "4", true]]);
  },
);

slow(cloneTest)(
  "with a cloned schema, a rule may thin out its own table, and a schema change is followed",
  async () => {
    const move = await moveOf({
      setup: `create type tier as enum ('a'); create table account (id serial primary key, email text, tier tier); create index on account (email);
            create table login (account int references account); insert into account (email) values ('a'), ('a'), ('b'); insert into login values (2), (3)`,
      plan: { transforms: [{ from: "account", to: "account", dedupe: { by: "email", keep: "id" } }] },
    });
    await move.fails("run --until bulk-copy", 1, "login_account_fkey");
    await move.source.run("delete from login where account = 2");
    await move.rcdml("bulk-copy");
    await move.source.run(
      "alter type tier add value 'b'",
      "alter table account add age int",
      "update account set tier = 'b', age = id",
    );
    await move.rcdml("bulk-copy --redo");
    await move.source.run("insert into login values (2)");
    await move.fails(
      "run --yes",
      4,
      "the foreign key login_account_fkey of public.login is broken by 1 row",
      "Correct the transform",
    );
    await move.source.run("delete from account where id = 1");
    await move.rcdml("run --yes", "cleanup --unseal --yes");
    await move.expectEqual();
    expect(move.target.schema()).toBe(move.source.schema());
  },
);

test("check names every rule that is unfit, tries a schema file without keeping it, and passes the rest", async () => {
  const BATCHED = "its result would depend on how rows are batched";
  const TIMED = "its result would depend on when it runs";
  const cases: [string | object, string | undefined][] = [
    ["select count(*) as n from rows", `an aggregate over rows, so ${BATCHED}`],
    ["select id as n from rows group by id", "GROUP BY"],
    ["select distinct id as n from rows", "DISTINCT"],
    ["select row_number() over () as n from rows", "a window function"],
    ["with some_rows as (select * from rows limit 5) select id as n from some_rows", "LIMIT"],
    ["select id as n from rows union select id from rows", "Use UNION ALL"],
    ["select id as n from rows union all select 1", "does not read rows"],
    ["select a.id as n from rows a join rows b using (id)", "joins rows with rows"],
    ["select id as n from (values (1)) v (id) left join rows using (id)", "optional side"],
    ["select id as n from rows where id in (select id + 1 from rows)", "in a subquery"],
    ["select id as n from rows tablesample system (5)", "TABLESAMPLE"],
    [
      "with recursive r as (select id from rows union all select id - 1 from r where id > 0) select id as n from r",
      "recursive",
    ],
    ["select 1 as n", "does not read rows"],
    ["select id as n from rows join lookup using (id)", `reads public.lookup, so ${TIMED}`],
    ["select id as n from rows where random() < 0.5", "random()"],
    ["select id as n from rows where at > now()", "now()"],
    ["select id as n from rows where at > current_date", TIMED],
    ["select id as n from rows where at > 'today'", "uses 'today' as a time"],
    ["select looked_up(id) as n from rows", "declare it IMMUTABLE"],
    ["select id as n from rows) r; drop table lookup; select * from (select 1", "multiple commands"],
    ["select nothing as n from rows", 'column "nothing" does not exist'],
    ["select id as n from t", "reads its table as rows"],
    ["select id as m from rows", '"m", which public.to22 lacks'],
    ["select at as n from rows", "is of type bigint"],
    ["select at from rows", 'gives no "n"'],
    [{ from: "nowhere" }, "not being moved"],
    [{ from: "cache" }, "unlogged"],
    [{ to: "nowhere" }, "that the target lacks"],
    [{ to: "other" }, "so would the source's public.other"],
    [{ dedupe: { by: "at" } }, "which it does not give"],
    [{ dedupe: { by: "n", keep: "random()" } }, "IMMUTABLE"],
    [
      "select n, at from rows, lateral (select distinct generate_series(1, id) as n limit 2) s where v <> 'today'",
      undefined,
    ],
    [
      "select (select count(*) from unnest(string_to_array(v, ','))) as n from rows left join (values (1)) l (id) using (id)",
      undefined,
    ],
    ["select length(concat(to_jsonb(rows), to_char(at + interval '1 day', 'YYYY'))) as n from rows", undefined],
    ["with rows as (select * from rows where id > 0) select id as n from rows", undefined],
    ["select id as n, 'now' as at from rows", "uses 'now' as a time"],
    ["select id as n from rows where at > $$today$$", "uses $$today$$ as a time"],
    [`select id as n from rows "é--" where at > 'now'`, "uses 'now' as a time"],
    ["select id as n from rows where v = 'é", "unterminated quoted string"],
    ["select id as n from rows; -- all of them", undefined],
    [{ dedupe: { by: "n", keep: "n::text = $$é,$$ desc nulls last /* it's first, */, n -- the least" } }, undefined],
    [{ dedupe: { by: "n", keep: "1 /* n */ desc" } }, "has a number in dedupe.keep"],
    [{ dedupe: { by: "n" } }, undefined],
  ];
  const move = await moveOf({
    setup:
      "create table t (id int primary key, v text, at timestamptz); create unlogged table cache (id int); create table other (n int)",
    plan: {
      schema: { file: "target.sql" },
      rollback: true,
      transforms: cases.map(([rule], n) => ({
        from: "t",
        to: `to${n}`,
        ...(typeof rule === "string" ? { select: rule } : { select: "select id as n from rows", ...rule }),
      })),
    },
  });
  writeFileSync(
    join(move.folder, "target.sql"),
    `/* é😀 */ start transaction; create table lookup (id int); create table other (n int); create function looked_up(int) returns int stable language sql as 'select 1';
     ${cases.map((_, n) => `create table to${n} (n bigint not null, at timestamptz);`).join("\n")} end; -- done`,
  );
  const { blockers, warnings } = await move.json("check");
  const about = (findings: { problem: string; fix: string }[], n: number) =>
    findings
      .filter(({ problem }) => problem.startsWith(`Transform ${n + 1} `))
      .map(({ problem, fix }) => `${problem} ${fix}`);
  expect(cases.map((_, n) => about(blockers, n))).toEqual(
    cases.map(([, why]) => (why ? [expect.stringContaining(why)] : [])),
  );
  expect(about(warnings, cases.length - 1)).toEqual([expect.stringContaining("has no dedupe.keep")]);
  expect(blockers).toContainEqual(
    expect.objectContaining({ problem: "A rollback would not be possible. Transforms cannot be undone." }),
  );
  expect(await move.target.count("pg_class where relnamespace = 'public'::regnamespace")).toBe(0);
});

slow(test)(
  "the counts and verify notice a reshaped table that was written to, and --redo runs its rules afresh",
  async () => {
    const move = await matchMove(40_000, { chunk: "512kB" });
    await move.rcdml("run --until bulk-copy");
    await move.target.tamper(`
    delete from person_match where (person, other) = (300, 1033);
    with loser as (delete from rcdml_staging.duplicates_1 where (person, other) = (1, 1001) returning *),
    winner as (insert into rcdml_staging.duplicates_1 select * from person_match where (person, other) = (1, 1001))
    update person_match p set match_id = loser.match_id, score = loser.score from loser where (p.person, p.other) = (1, 1001)`);
    await move.fails(
      "verify",
      4,
      "(person, other)=(300,1033) is missing",
      "2 duplicates should have won",
      "rcdml repair public.person_match",
    );
    await move.source.run("delete from match where (person1, person2) = (300, 1033)");
    await move.fails(
      "merge",
      4,
      /person_match are off.* 4 rows to be deleted, and it was 3/,
      "--redo public.person_match",
    );
    await move.rcdml("bulk-copy --redo public.person_match");
    await expectSame(move, winners(), "table person_match");

    const { tables } = await move.json("duplicates person_match --limit 1 --output losers.csv");
    const count = 2 * (await move.source.count("match")) - (await move.target.count("person_match"));
    expect(tables).toMatchObject([{ count, rows: [expect.any(Array)] }]);
    expect(await move.target.count(tables[0].keptIn)).toBe(count);
    expect(readFileSync(join(move.folder, "losers.csv"), "utf8").split("\n")).toHaveLength(count + 2);
  },
);

test("duplicates are written so that a spreadsheet runs none, or exactly", async () => {
  const table = 'create table %s (k int, n int, "=v" text)';
  const move = await moveOf({
    setup: `${table.replace("%s", "raw")}; insert into raw values (1, 0, 'wins'), (1, 1, '=1+1'), (1, 2, '@x'), (1, 3, '-5'), (1, 4, '-5+A1'), (1, 5, null), (1, 6, '')`,
    targetSetup: table.replace("%s", "clean"),
    plan: {
      schema: "existing",
      transforms: [{ from: "raw", to: "clean", select: "table rows", dedupe: { by: ["k"], keep: "n" } }],
    },
  });
  await move.rcdml("run --until bulk-copy", "duplicates --output safe.csv", "duplicates --output exact.csv --exact");
  const lines = (file: string) => readFileSync(join(move.folder, file), "utf8").trim().split("\n").sort();
  expect(lines("safe.csv")).toEqual(["1,1,'=1+1", "1,2,'@x", "1,3,-5", "1,4,'-5+A1", "1,5,", '1,6,""', "k,n,'=v"]);
  expect(lines("exact.csv")).toEqual(["1,1,=1+1", "1,2,@x", "1,3,-5", "1,4,-5+A1", "1,5,", '1,6,""', "k,n,=v"]);
});

slow(test)(
  "a merge reads as many rows as it has changes, with no index of the operator's and with large groups",
  async () => {
    const move = await moveOf({
      setup:
        "create table t (id int primary key, g int, v text); insert into t select n, n % 2, md5(n::text) from generate_series(1, 10000) n",
      targetSetup: `create table plain (id int, g int, v text) partition by hash (id); create table newest (like plain);
                  create table tied (like plain); create table documents (j json); create table sorted (v text not null); create unique index on sorted (v collate "POSIX");
                  create table plain0 partition of plain for values with (modulus 2, remainder 0);
                  create table plain1 partition of plain for values with (modulus 2, remainder 1)`,
      plan: {
        schema: "existing",
        transforms: [
          { from: "t", to: "plain" },
          { from: "t", to: "newest", dedupe: { by: "g", keep: "id desc" } },
          { from: "t", to: "tied", dedupe: { by: "g", keep: "id > 9 desc" } },
          { from: "t", to: "documents", select: "select to_json(rows) as j from rows" },
          { from: "t", to: "sorted", select: "select v || id as v from rows" },
        ],
      },
    });
    await move.rcdml("run --until bulk-copy");
    const read = async () => {
      await expect.poll(() => move.target.count("pg_stat_activity where application_name like 'rcdml%'")).toBe(0);
      return Number(
        await move.target.value(
          "select sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) from pg_stat_user_tables where schemaname <> 'rcdml'",
        ),
      );
    };
    const before = await read();
    await move.source.run("update t set v = 'new' where id <= 5; delete from t where id > 9995");
    await move.rcdml("merge");
    expect((await read()) - before).toBeLessThan(500);
    await expectSame(move, "table t", "table plain");
    await expectSame(move, "select distinct on (g) * from t order by g, id desc", "table newest");
  },
);

slow(test)("a rule that fails, or is changed, is mended without reading the source's rows again", async () => {
  const move = await matchMove(36_000, { transforms: [{ ...MATCH_RULE, dedupe: undefined }] });
  const indexes =
    "select array_agg(indexrelid::regclass::text order by 1) from pg_index where indisvalid and indrelid::regclass::text ~ '^person_match'";
  const found = await move.target.value(indexes);
  await (await move.hold("run --yes", /"task":"transform/)).kill();
  await move.fails("run --yes", 1, "Cannot build index public.person_match_", "is duplicated", "such as by a dedupe");
  expect([await move.target.count("person_match"), await move.target.value(indexes)]).toEqual([
    0,
    expect.arrayContaining(found as string[]),
  ]);

  const locker = await move.source.session();
  await locker.query("begin; lock match");
  move.setPlan({
    transforms: [
      {
        ...MATCH_RULE,
        select: MATCH_RULE.select.replace("match_id, score", "match_id, score / score * score as score"),
      },
    ],
  });
  await move.rcdml("bulk-copy");
  await locker.query("update match set score = 0 where id = 35999; commit");
  await move.fails("merge", 1, "Cannot merge into public.person_match", "division by zero", "rcdml bulk-copy --reload");

  move.setPlan({ transforms: [{ ...MATCH_RULE, dedupe: { ...MATCH_RULE.dedupe, keep: "score" } }] });
  await move.fails("run --yes", 3, "transforms differ", "rcdml bulk-copy --reload");
  await move.rcdml("bulk-copy --reload");
  await expectSame(move, winners("score"), "table person_match");
});

slow(cloneTest)("killed while it reshapes, run keeps what is done; and abort puts the indexes back", async () => {
  const move = await matchMove(5000, { chunk: "64kB", jobs: 1 });
  const schema = move.target.schema();
  await (await move.hold("run --yes", /"task":"transform/)).kill();
  await move.source.run("delete from match where id % 3 = 0");
  const second = await (await move.hold("run --yes", /"task":"de-duplicate/)).kill();
  expect(second.said).not.toMatch(/transform .*\(1 of/);
  expect(await move.target.count("pg_index where indrelid = 'person_match_0'::regclass")).toBe(0);
  await move.rcdml("run --until bulk-copy", "merge");
  await expectSame(move, winners(), "table person_match");

  const verify = await move.hold("verify", "verify.compare");
  await (await move.hold("bulk-copy --reload", "bulk-copy.align")).kill();
  expect(await verify.release()).toMatchObject({ code: 3, error: expect.stringContaining("rebuilt tables while") });
  await (await move.hold("bulk-copy --reload", /"task":"de-duplicate/)).kill();
  await move.rcdml("abort --yes");
  expect([await move.target.count("person_match"), move.target.schema()]).toEqual([0, schema]);
});

slow(test)("a rule means what it would in a session on the target", async () => {
  const both = `create extension citext; create collation blind (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
    alter database :db set timezone = 'Asia/Tokyo'; alter database :db set datestyle = 'ISO, DMY';`;
  const move = await moveOf({
    setup: `${both} create table t (id int primary key, c citext, v text collate blind, at timestamp, born text, long text)`,
    targetSetup: `${both}
      create function inside(int) returns int immutable language sql as 'select $1';
      create function outside(int) returns int immutable language plpgsql as 'begin return inside($1); end';
      create table o (found serial, rank int, same bool, at timestamptz, born date, long text)`,
    plan: {
      schema: "existing",
      transforms: [
        {
          from: "t",
          to: "o",
          select: `select outside(id) as found, rank, v = 'a' as same, at, born, long
                   from rows join (values ('gold'::citext, 1)) ranks (c, rank) using (c)`,
          dedupe: { by: "found", keep: "long" },
        },
      ],
    },
  });
  const insert = (id: number) =>
    move.source.run(
      `insert into t select ${id}, 'Gold', 'A', '2020-01-01 09:00', '01/02/03', string_agg(md5(n::text), '') from generate_series(1, 200) n`,
    );
  await insert(1);
  await move.rcdml("run --until bulk-copy");
  await insert(2);
  await move.rcdml("run --yes");
  expect(await move.target.run("select found, same, at::text, born::text from o order by 1")).toEqual(
    [1, 2].map((id) => [id, true, "2020-01-01 00:00:00+00", "2003-02-01"]),
  );
});

slow(test)("the plan's timezone takes the place of the target's in a rule", async () => {
  const move = await moveOf({
    setup: "create table t (id int primary key, at timestamp); insert into t values (1, '2020-01-01 09:00')",
    targetSetup: "create table o (id int primary key, at timestamptz)",
    plan: {
      schema: "existing",
      timezone: "Asia/Tokyo",
      transforms: [{ from: "t", to: "o", select: "select id, at from rows" }],
    },
  });
  await move.rcdml("run --yes");
  expect(await move.target.value("select at::text from o")).toBe("2020-01-01 00:00:00+00");
});

slow(test)("downtime does not freeze while a rule has broken a constraint that no merge checks", async () => {
  const move = await moveOf({
    setup: "create table t (id int primary key, e text); insert into t values (1, 'a')",
    targetSetup: `create table once (id int, e text unique deferrable); create table apart (id int, e text, exclude (upper(e) with =) where (id > 0) deferrable);
                  create table known (id int primary key); insert into known values (1);
                  create table parts (id int, e text) partition by list (e); create table part partition of parts (foreign key (id) references known) default`,
    plan: {
      schema: "existing",
      transforms: ["once", "apart", "parts"].map((to) => ({
        from: "t",
        to,
        select: "select id, lower(e) as e from rows",
      })),
    },
  });
  expect((await move.rcdml("run --until bulk-copy")).said).toMatch(
    "could break the constraint once_e_key of public.once",
  );
  await move.source.run("insert into t values (2, 'A')");
  await move.fails(
    "downtime --yes",
    4,
    /once_e_key .* by 2 rows/,
    /apart_upper_excl .* by 2 rows/,
    /foreign key .* of public.part is broken by 1 row/,
  );
});

slow(test)(
  "indexes that could not be made again are left on, and a table that was renamed keeps its rows",
  async () => {
    const table = "create table app.o (id int primary key); alter table app.o owner to mover";
    const move = await moveOf({
      roles: "create role mover login replication; grant set on parameter session_replication_role to mover",
      user: "mover",
      setup: "create table t (id int primary key); insert into t values (1)",
      targetSetup: `create schema app; grant usage on schema app to mover; ${table}`,
      plan: { schema: "existing", transforms: [{ from: "t", to: "app.o" }] },
    });
    await move.rcdml("run --until bulk-copy");
    await move.target.run(`alter table app.o rename to first_try; ${table}`);
    await move.rcdml("bulk-copy --reload");
    expect(await move.target.run("select * from app.o, app.first_try")).toEqual([[1, 1]]);
    expect(await move.target.count("pg_indexes where schemaname = 'app'")).toBe(2);
  },
);
