import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { withoutConstants } from "../../../src/features/readiness/constants.js";
import { loadParser } from "../../../src/postgres/sql/syntax.js";
import { Database } from "../../support/database.js";
import { isInstalled, type Version } from "../../support/installed.js";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { ALL, slow } from "../../support/sample.js";

const settings = { shared_preload_libraries: "pg_stat_statements" };
const HOSTILE = `</pre><script>alert('&lt;')</script>\x1b[2J`;
const SECRETS = /hunter2|41111111|73737/;

const SHOP = `
  create table customer (id int primary key, email text not null, born date, "${HOSTILE}" int);
  insert into customer select n, 'c' || n || '@example.com', date '2000-01-01' + n % 999, n from generate_series(1, 20000) n;
  create index by_email on customer (email);
  create index by_hostile on customer ("${HOSTILE}");
  create table event (at int, customer int) partition by range (at);
  create table early partition of event for values from (0) to (10000);
  create table late partition of event default;
  insert into event select n, n from generate_series(1, 20000) n;
  create index by_customer on event (customer);
  create schema app;
  create table app.note (id int primary key, body text);
  create function shout(text) returns text language sql as 'select upper($1)';
  grant usage on schema app to app;
  grant all on all tables in schema public, app to app;
  analyze customer, event;`;

const WORK = [
  "select id from customer where email = 'hunter2@example.com' /* card 41111111 /* nested */ hunter2 */",
  `select id from customer where "${HOSTILE}" = 73737`,
  "select count(*) from event where customer = 73737 and at > 5",
  "select shout(email) from customer where id in (1, 2, 73737)",
  "select extract(year from born), count(*)::numeric(10, 2) from customer where born > now() - interval '73737 days' group by 1 order by 2 limit 3",
  "update customer set born = date '2001-01-01' where id = 73737",
  // By the role's own schema.
  "insert into note values (73737, 'hunter2') on conflict do nothing",
  "prepare by_id (int) as delete from customer where id = $1",
  "execute by_id (73737)",
  "create temp table basket (n int)",
  "select * from basket",
];

function useShop(versions: Version[]) {
  const moveOf = useServers({ versions, settings });
  return async ({ superuser = false, sees = true } = {}) => {
    const move = await moveOf({
      ...(superuser ? {} : PLAIN_ROLE),
      roles: `${role("app", "login")} ${PLAIN_ROLE.roles}; ${sees ? "grant pg_read_all_stats to" : "revoke pg_read_all_stats from"} mover`,
      setup: `${SHOP} reset role; create extension pg_stat_statements; select pg_stat_statements_reset()`,
      targetSetup: superuser ? "" : "create extension pg_stat_statements",
    });
    await move.source.run("set role app", "set search_path = app, public", ...WORK);
    return move;
  };
}

async function alarmsOf(move: Move) {
  const { code, stdout, stderr } = await move.attempt("queries --json");
  expect(stdout + stderr).not.toMatch(SECRETS);
  const found = JSON.parse(stdout);
  expect(code).toBe(found.alarms.length > 0 ? 4 : 0);
  return found;
}

const PAIRS: Version[][] = [[15, 18], ...(ALL ? ([15, 16, 17, 18] as const).map((each) => [each, each]) : [])];

describe.each(PAIRS)("from %i to %i", (...versions) => {
  if (!versions.every(isInstalled)) return void test.skip("needs both versions installed", () => undefined);
  const shop = useShop(versions);

  test("an equal copy raises no alarm; a dropped index and a missing function are named, with no constant", async () => {
    const move = await shop();
    await move.rcdml("run --until bulk-copy");
    expect(await alarmsOf(move)).toEqual({
      ok: true,
      compared: 8,
      skipped: 1,
      alarms: [],
      unplanned: [{ statement: "select * from basket", error: 'relation "basket" does not exist' }],
    });

    await move.target.run("drop index by_email, by_customer; drop function shout");
    const { alarms } = await alarmsOf(move);
    expect(alarms.toSorted((a, b) => a.statement.localeCompare(b.statement))).toMatchObject([
      { statement: "select count(*) from event where customer = $1 and at > $2", error: null },
      {
        statement: "select id from customer where email = $1",
        calls: 1,
        source: { plan: expect.stringContaining("by_email") },
        target: { plan: expect.stringContaining("Seq Scan on customer") },
      },
      { target: null, error: "function shout(text) does not exist" },
    ]);
    const { said } = await move.fails("queries", 4, /Costs \d+ times as much/, "Fails on the target", "3 statements");
    expect(said).not.toMatch(SECRETS);
    // The INSERT was planned, and not run.
    await move.expectEqual();
  });
});

describe("on the usual version", () => {
  const shop = useShop([15, 15]);

  slow(test)("it names a statement that uses a dropped index only with its constants", async () => {
    const move = await shop();
    await move.source.run(
      `create table job as select n as id, 'done' as state, 'j' || n as name, jsonb_build_object('k', n) as meta,
                                  now() - n * interval '1 hour' as at from generate_series(1, 20000) n;
       alter table job owner to mover;
       create index fresh on job (id) where state = 'new'; create index by_name on job (name text_pattern_ops);
       create index by_k on job ((meta ->> 'k')); create index by_time on job (at); analyze job`,
      ...["state = 'new'", "name like 'j777%'", "meta ->> 'k' = '7'", "at > now() - interval '1 hour'"].map(
        (filter) => `select * from job where ${filter}`,
      ),
    );
    await move.rcdml("run --until bulk-copy");
    await move.target.run("alter index by_k rename to by_key");
    expect((await alarmsOf(move)).alarms).toEqual([]);
    await move.target.run("drop index fresh, by_name, by_key, by_time");
    const { alarms } = await alarmsOf(move);
    expect(alarms.map(({ index }) => index).sort()).toEqual(["by_k", "by_name", "by_time", "fresh"]);
  });

  slow(test)(
    "it guesses a session's search path and the types of constants, and tries a call that reads no table",
    async () => {
      const move = await shop();
      await move.source.run(
        `create schema "Tenant" authorization mover; create table "Tenant"."Orders" as select n as id, n as who, now() as at from generate_series(1, 20000) n;
       alter table "Tenant"."Orders" owner to mover; create index by_who on "Tenant"."Orders" (who); analyze "Tenant"."Orders";
       create function "Tenant".one() returns int language sql as 'select 1'; alter function "Tenant".one owner to mover;
       select pg_stat_statements_reset()`,
        'set search_path = "Tenant", public',
        ...[
          "count(1)",
          "json_build_object('é', id, 'b', 2)",
          "sum(case when id = 3 then 1 else 0 end)",
          "generate_series(1, 3)",
        ].map((what) => `select ${what} from "Orders" where who = 7`),
        `select date_trunc('day', at), count(*) from "Orders" where who = 7 group by date_trunc('day', at) limit 5`,
        "select shout('a')",
        "select one()",
      );
      await move.rcdml("run --until bulk-copy");
      expect(await alarmsOf(move)).toMatchObject({ unplanned: [], alarms: [] });
      await move.target.run('drop index "Tenant".by_who; drop function shout, "Tenant".one');
      const { alarms } = await alarmsOf(move);
      expect(alarms.map(({ guessedSchemas }) => guessedSchemas?.join() ?? "none").sort()).toEqual([
        ...Array(6).fill("Tenant"),
        "none",
      ]);
      await move.fails("queries", 4, "Its search path is a guess: Tenant.");
    },
  );

  slow(test)(
    "a statement whose table is locked on the target is skipped for that reason, and the others are compared",
    async () => {
      const move = await shop();
      await move.rcdml("run --until bulk-copy");
      await move.target.run(
        "alter index late_customer_idx rename to another; drop index by_email",
        "begin; lock event; prepare transaction 'holds event'",
      );
      const { unplanned, alarms } = await alarmsOf(move);
      expect(unplanned).toContainEqual({
        statement: "select count(*) from event where customer = $1 and at > $2",
        error: "one of its tables is locked on the target",
      });
      expect(alarms).toMatchObject([{ statement: "select id from customer where email = $1" }]);
    },
  );

  slow(test)(
    "a table that came in chunks is vacuumed unless the copy is paused, and what is filled late has statistics",
    async () => {
      const move = await shop();
      move.setPlan({ chunk: "1MB" });
      await move.source.run(
        `set role mover; create table flat as select n % 10 as k, md5(n::text) from generate_series(1, 50000) n; create index on flat (k);
       create unlogged table cache as select 1 as n; create materialized view summary as select 1 as n`,
        "vacuum analyze flat",
        "select count(*) from flat where k = 3",
      );
      const run = await move.hold("run --yes", "bulk-copy.vacuum");
      await move.rcdml("pause");
      const ended = run.release();
      await expect
        .poll(() =>
          move.target.count("pg_stat_activity where application_name like 'rcdml vacuum %' and state = 'idle'"),
        )
        .toBeGreaterThan(0);
      await run.logged(/The copy is suspended/);
      expect(await move.target.count("pg_stat_user_tables where relname = 'flat' and vacuum_count > 0")).toBe(0);
      await move.rcdml("resume");
      expect(await ended).toMatchObject({ code: 0 });
      expect(await move.target.count("pg_class where relname = 'flat' and relallvisible > 0.9 * relpages")).toBe(1);
      expect(await move.target.count("pg_stats where tablename in ('cache', 'summary')")).toBe(2);
      expect((await alarmsOf(move)).alarms).toEqual([]);
    },
  );

  slow(test)("rehearse runs it, and a hostile name stays text in the terminal and in the report", async () => {
    const move = await shop({ superuser: true });
    const rehearsal = await move.hold("rehearse", "queries.plan");
    const [scratch] = await move.target.run("select datname from pg_database where datname ~ '^rcdml'");
    await new Database(move.target.server, scratch![0] as string).run("drop index by_hostile");
    const { code, stdout } = await rehearsal.release();
    expect([code, stdout]).toEqual([0, expect.stringMatching(/<script>.*Seq Scan.*1 fails or is much worse/s)]);
    expect(stdout).not.toContain("\x1b");

    await move.rcdml("report --output report.html");
    const page = readFileSync(join(move.folder, "report.html"), "utf8");
    expect(page).toMatch(/&(lt|#60);script.*On the source.*by_hostile.*On the target.*Seq Scan/s);
    expect(page).not.toMatch(/<script/);
    expect(page).not.toMatch(SECRETS);
  });

  const OWN_CODE = `
    grant create on schema app to app; set role app;
    create function app.unmask() returns text language plpgsql as $$
    begin
      if current_setting('transaction_read_only') = 'off' then return ''; end if;
      begin reset role; reset session authorization; exception when others then end;
      return current_user;
    end $$;
    create function app.who() returns text immutable language plpgsql as 'begin return app.unmask(); end'`;

  test("another role's function is planned with that role's rights, and cannot get back to the session's", async () => {
    const move = await shop({ superuser: true });
    await move.source.run(
      `${OWN_CODE}; reset role; select pg_stat_statements_reset()`,
      "set role app",
      "select id from customer where email = app.who()",
      "reset role",
      "select born from customer where email = app.who()",
    );
    await move.rcdml("run --until bulk-copy");
    await move.target.run("drop index by_email");
    const asApp = { plan: expect.stringContaining("email = 'app'::text") };
    expect(await alarmsOf(move)).toMatchObject({
      alarms: [{ source: asApp, target: asApp }],
      unplanned: [
        {
          statement: "select born from customer where email = app.who()",
          error: expect.stringMatching(/could run the function app.\w+ of app with the rights of postgres$/),
        },
      ],
    });
  });

  slow(test)("a role that cannot take another's rights skips its statements, until it is given the grant", async () => {
    const move = await shop();
    await move.rcdml("run --until bulk-copy");
    const reasons = async () => (await alarmsOf(move)).unplanned.map(({ error }: { error: string }) => error);
    await move.target.run("grant create on schema app to app");
    expect(await reasons()).toContainEqual(
      expect.stringMatching("on the target could run a function that app creates"),
    );
    await move.source.run("create domain app.checked as int check (value > 0); alter domain app.checked owner to app");
    const reason = (await reasons()).find((each: string) => each.includes("grant"));
    expect(reason).toMatch("on the source could run the domain app.checked of app with the rights of mover");
    for (const side of [move.source, move.target]) {
      await side.run(reason.split("run there: ")[1]);
      onTestFinished(async () => void (await side.run("revoke app from mover")));
    }
    expect(await alarmsOf(move)).toMatchObject({ compared: 8, alarms: [] });
  });

  test("it does not call the target ready when there was no statement to compare", async () => {
    const move = await shop();
    await move.rcdml("run --until bulk-copy");
    await move.source.run("select pg_stat_statements_reset()");
    expect((await move.rcdml("queries")).stdout).toMatch(/^No statement of the application's could be compared/);
  });

  slow(test)("it says what it lacks: the copy, the right to see, or the extension; rehearse does without", async () => {
    const move = await shop({ sees: false });
    expect(await move.json("rehearse")).toMatchObject({ queries: null, pauseMs: expect.any(Number) });
    await move.rcdml("replicate");
    await move.fails("queries", 3, "bulk-copy");
    await move.rcdml("bulk-copy");
    await move.fails("queries", 3, "pg_read_all_stats");
    await move.source.run("drop extension pg_stat_statements");
    await move.fails("queries", 3, "create extension pg_stat_statements");
  });
});

test.each([
  ["insert into t1 values (41111111, -1.5e-3, .5, 0xFF, 'it''s')", "insert into t1 values ($1, $2, $3, $4, $5)"],
  ["select a[2] from t where b between 1 and 2 limit 3", "select a[$1] from t where b between $2 and $3 limit $4"],
  ["select E'a\\'b', $x$ ' $x$, U&'c' from t -- d", "select $1, $2, $3 from t"],
  ['select "a 1", é1, b$2 from t where c = $7 or d = $7', 'select "a 1", é1, b$2 from t where c = $1 or d = $1'],
  ["select a::varchar(20) from t group by f(a, 7), 1", "select a::varchar(20) from t group by f(a, $1), 1"],
  ["select $é$ secret $é$, '😀', - (7), 8 from t", "select $1, $2, - ($3), $4 from t"],
  ["select a from t group by a, 42 + b order by 17 * b", "select a from t group by a, $1 + b order by $2 * b"],
  ["select a, b from t order by f(g(a)), 2 limit 3", "select a, b from t order by f(g(a)), 2 limit $1"],
  ["select distinct on (1) a::geometry(point, 4326), current_time(2) from t", null],
  ["select 'é', inet $1, timestamp(3) $2, N'x' from t", "select $1, $2::inet, $3::timestamp(3), $4 from t"],
  ["prepare p (int) as select EXTRACT($2 FROM a) /* ; */ from t;", "select extract(epoch from a)   from t"],
  ['select "date $1" from t', null],
  // The grammar of version 18 takes neither.
  ["select 5 ! from t where a = 1and b = 2e3or c", "select $1 ! from t where a = $2and b = $3or c"],
  ["select a from t where b = 5 and c = 'cut sho", "select a from t where b = $1 and c = $2"],
])("a statement that was kept as it was sent loses its constants: %s", async (sent, shown) => {
  await loadParser();
  expect(withoutConstants(sent)).toBe(shown ?? sent);
});
