import { describe, expect } from "vitest";
import { isInstalled } from "../support/installed.js";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { slow } from "../support/sample.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();

const TOWNS = `
  create schema shop; alter database :db set search_path = shop, public; set search_path = shop, public;
  create extension unaccent;
  create function plain(text) returns text language sql immutable as $$ select lower(unaccent($1)) $$;
  create function tidy(text) returns bool language plpgsql immutable as $$ begin return plain($1) = btrim(plain($1)); end $$;
  create domain name_of_town as text check (tidy(value));
  create table town (id int primary key, name name_of_town check (plain(name) <> ''), slug text generated always as (plain(name)) stored);
  create unique index on town (plain(name));
  insert into town select n, 'Orléans ' || n from generate_series(1, 3000) n;
  create function total() returns bigint language plpgsql stable as $$ begin return (select count(*) from town); end $$;
  create materialized view summary as select total();`;
const MORE_TOWNS =
  "set search_path = shop, public; insert into town values (0, 'Nîmes'); update town set name = 'Sète' where id = 1; refresh materialized view summary";

slow(cloneTest)(
  "functions that rely on the search path work in indexes, checks, domains, generated columns and views",
  async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: TOWNS, plan: { chunk: "64kB" } });
    await move.rcdml("check", "run --until bulk-copy");
    await move.source.run(MORE_TOWNS);
    await move.rcdml("run --yes", "cleanup --unseal --yes");
    expect(
      await move.target.run(
        "set search_path = shop",
        "select slug, (table summary) from town where id < 2 order by id",
      ),
    ).toEqual([
      ["nimes", "3001"],
      ["sete", "3001"],
    ]);
    expect(move.target.schema()).toBe(move.source.schema());
  },
);

describe.runIf(isInstalled(18))("from 13 to 18, which builds indexes with no search path", () => {
  const upgradeOf = useServers({ versions: [13, 18] });
  cloneTest("such functions still work", async () => {
    const move = await upgradeOf({ setup: TOWNS, plan: { accept: ["maintenance-path"] } });
    await move.rcdml("run --yes");
    expect(await move.target.value("table shop.summary")).toBe("3000");
  });
});

slow(cloneTest)("such a function runs as its owner, and not as the migrating superuser", async () => {
  const move = await moveOf({
    roles: role("tenant"),
    setup: `grant create on schema public to tenant; set role tenant;
            create function who(int) returns text language sql immutable as $$ select current_user::text $$;
            create function outer_who(int) returns text language sql immutable as $$ select who($1) $$;
            create table t (id int primary key, seen text generated always as (outer_who(id)) stored); insert into t values (1)`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("set role tenant; insert into t values (2)");
  await move.rcdml("merge");
  expect(await move.target.run("select seen from t")).toEqual([["tenant"], ["tenant"]]);
  expect(await move.target.count("pg_proc where proname ~ 'who$' and (prosecdef or proconfig is not null)")).toBe(0);
});

slow(cloneTest)("indexes and checks that rely on the database's time zone are computed in it", async () => {
  const berlin = "set timezone = 'Europe/Berlin';";
  const move = await moveOf({
    setup: `alter database :db ${berlin} ${berlin}
            create function day_of(timestamptz) returns date immutable language sql as 'select $1::date';
            create table e (id int primary key, at timestamptz check (at = date_trunc('day', at))); create index on e (day_of(at));
            insert into e values (1, '2024-06-01')`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run(`${berlin} insert into e values (2, '2024-06-01')`);
  await move.finish({ schemas: true });
  expect(
    await move.target.run(
      `${berlin} set enable_seqscan = off`,
      "select count(*) from e where day_of(at) = '2024-06-01'",
    ),
  ).toEqual([["2"]]);
});

for (const [what, setting, expression, day] of [
  ["the default date order", "", "'10/11/12'::date", "2012-10-11"],
  ["the database's date order", "alter database :db set datestyle = 'ISO, DMY'", "'10/11/12'::date", "2012-11-10"],
  [
    "a time zone that it does not mention",
    "alter database :db set timezone = 'Asia/Tokyo'",
    "to_timestamp(1700000000)::date",
    "2023-11-15",
  ],
  [
    "the time zone of the role that writes",
    "alter role clerk in database :db set timezone = 'Asia/Tokyo'",
    "to_timestamp(1700000000)::date",
    "2023-11-15",
  ],
] as const)
  slow(cloneTest)(`an index on a function that relies on ${what} finds its rows`, async () => {
    const move = await moveOf({
      roles: role("clerk", "login"),
      setup: `${setting}; create table e (id int primary key); grant insert on e to clerk;
            create function day_of(int) returns date immutable language plpgsql as $$ begin return (${expression.replace("'::", "'::text::")}) + $1; end $$;
            create index on e (day_of(id))`,
    });
    await move.source.run("insert into e values (0)");
    await move.rcdml("run --until bulk-copy");
    await move.source.run("insert into e values (1)");
    await move.finish({ schemas: true });
    expect(
      await move.target.run(
        "set enable_seqscan = off; set enable_bitmapscan = off",
        `select id from e where day_of(id) between '${day}' and date '${day}' + 1 order by day_of(id)`,
      ),
    ).toEqual([[0], [1]]);
  });

slow(cloneTest)(
  "a function may rely on the search path for an operator alone, or for a name with a space",
  async () => {
    const move = await moveOf({
      setup: `create extension pg_trgm; create function near(a text) returns bool language sql immutable as $$ select a % 'hello' $$;
            create function "inner f"(text) returns text language sql immutable as 'select upper($1)';
            create function shout(text) returns text language plpgsql immutable as 'begin return "inner f"($1); end';
            create table t (a text primary key, n bool generated always as (near(a)) stored, s text generated always as (shout(a)) stored);
            insert into t values ('hello')`,
    });
    await move.finish({ schemas: true });
    expect(await move.target.run("table t")).toEqual([["hello", true, "HELLO"]]);
  },
);

slow(cloneTest)("orphans that both sides had do not stop a rollback, but new ones do", async () => {
  const move = await moveOf({
    setup: `create table p (id int primary key); create table c (id int primary key, p int constraint k references p);
            set session_replication_role = replica; insert into c values (1, 99)`,
    plan: { rollback: true },
  });
  await move.rcdml("run --yes");
  await move.target.run("insert into c values (2, null)");
  await move.target.run("alter table c disable trigger all; insert into c values (3, 98)");
  await move.fails("rollback --yes", 3, "the foreign key k of public.c");
  await move.target.run("delete from c where id = 3; alter table c enable trigger all");
  await move.rcdml("rollback --yes");
  await move.expectEqual();
});

slow(cloneTest)("a check that reads another table is valid again after Go Live, unless old rows break it", async () => {
  const move = await moveOf({
    setup: `create table code (v text primary key);
            create function known(text) returns boolean language sql stable as $$ select exists (select from public.code where v = $1) $$;
            create table a (v text check (known(v))) partition by list (v); create table a1 partition of a default;
            create table stale (v text constraint is_known check (known(v))); comment on constraint is_known on stale is 'kept';
            insert into code values ('x'), ('old'); insert into a values ('x'); insert into stale values ('old'); delete from code where v = 'old'`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("insert into code values ('y'); insert into a values ('y')");
  expect((await move.rcdml("run --yes")).said).toMatch(
    "The check is_known of public.stale holds for new rows, and stays NOT VALID",
  );
  await move.expectEqual();
  const loose = "select conname, obj_description(oid, 'pg_constraint') from pg_constraint where not convalidated";
  expect(await move.target.run(loose)).toEqual([["is_known", "kept"]]);
});

slow(cloneTest)("operators that a dump cannot qualify are the extension's on the target too", async () => {
  const move = await moveOf({
    setup: `create extension hstore; create extension citext; create table t (id int primary key, h hstore, a citext, b citext);
            create function f() returns trigger language plpgsql as 'begin return new; end';
            create trigger changed before update on t for each row when (old.h is distinct from new.h) execute function f();
            create view v as select nullif(a, b) from t; insert into t values (1, '', 'x', 'X')`,
  });
  await move.finish({ schemas: true });
  expect(await move.target.run("table v")).toEqual([[null]]);
});

cloneTest("orphans arrive, with their foreign key NOT VALID and a warning that names them", async () => {
  const move = await moveOf({
    setup: `create table parent (id int primary key); insert into parent values (1);
            create table "Child" (id int primary key, parent int references parent); create table sound (parent int references parent);
            set session_replication_role = replica; insert into "Child" values (1, 1), (2, 99), (3, null)`,
  });
  expect((await move.rcdml("run --yes")).said).toMatch(
    /Child_parent_fkey, so it is NOT VALID on the target: 1 row with no parent, such as \(parent\)=\(99\)/,
  );
  await move.expectEqual();
  expect(await move.target.run("select convalidated from pg_constraint where contype = 'f' order by conname")).toEqual([
    [false],
    [true],
  ]);
});

slow(cloneTest)(
  "a table with an index on an SQL function moves although its owner may not use its schema",
  async () => {
    const move = await moveOf({
      roles: role("clerk"),
      setup: `create schema s; create function s.twice(n int) returns int immutable language sql as 'select 2 * n';
            create table s.t as select 1 as n; create index on s.t (s.twice(n)); alter table s.t owner to clerk`,
    });
    await move.finish();
  },
);
