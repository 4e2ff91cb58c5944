import { describe, expect, test } from "vitest";
import type { Database } from "../../support/database.js";
import { isInstalled } from "../../support/installed.js";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE, role } from "../../support/roles.js";
import { cloneTest } from "../../support/tools.js";

const TABLES = `
  create domain code as text; create table coded (code code primary key, v int); insert into coded values ('a', 1);
  create table rekeyed (old int primary key, v int); create table same (old int primary key, v int);
  create table narrowed (old int primary key, v int); create table muted (old int primary key, v int);
  create table indexed (old int not null, v int); create unique index by_old on indexed (old); alter table indexed replica identity using index by_old;
  create table parted (old int primary key, v int) partition by hash (old);
  create table part_0 partition of parted for values with (modulus 2, remainder 0);
  create table part_1 partition of parted for values with (modulus 2, remainder 1);
  ${["rekeyed", "same", "narrowed", "muted", "indexed", "parted"].map((name) => `insert into ${name} select n, n from generate_series(1, 9) n`).join(";")}`;

/** Each is one transaction. */
const DEPLOYS = [
  "alter table rekeyed drop constraint rekeyed_pkey, add id int8; update rekeyed set id = -old; alter table rekeyed add primary key (id)",
  "alter table same drop constraint same_pkey; update same set old = 1 where old < 3; delete from same where v = 1; alter table same add primary key (old)",
  "set session_replication_role = replica; alter table narrowed drop old; delete from narrowed where v = 2",
  "alter table muted replica identity nothing; update muted set v = 0",
  "drop index by_old; update indexed set v = 0",
  "alter table parted drop constraint parted_pkey; update parted set v = -v; alter table parted add primary key (old, v)",
  "drop domain code cascade; update coded set v = 2",
];
const OWN = "coded d, indexed n, muted n, narrowed d, part_0 d, part_1 d, rekeyed d, same d";

const identitiesOf = (side: Database) =>
  side.value(`select string_agg(concat(relname, ' ', relreplident), ', ' order by relname)
              from pg_class where relkind = 'r' and relnamespace = 'public'::regnamespace`);

describe.each(([13, 18] as const).filter(isInstalled))("on version %s", (version) => {
  const moveOf = useServers({ versions: [version, version] });

  test.each(["source", "target"] as const)(
    "a deploy on the %s can take a key away and write in one transaction, and each table gets its own identity back",
    async (side) => {
      const move = await moveOf({ setup: TABLES, plan: { rollback: true } });
      await move.rcdml(side === "source" ? "run --until bulk-copy" : "run --yes");
      for (const deploy of DEPLOYS) expect(await move[side].attempt(deploy), deploy).toBe("ok");
      expect(await identitiesOf(move[side])).toBe(
        "coded f, indexed f, muted f, narrowed f, part_0 d, part_1 d, rekeyed d, same d",
      );
      await move.rcdml(side === "source" ? "run --yes" : "rollback --yes");
      await move.expectEqual();
      await move.rcdml("cleanup --unseal --yes");
      for (const each of [move.source, move.target])
        expect([await identitiesOf(each), await each.traces()]).toEqual([OWN, []]);
      expect(move.target.schema()).toBe(move.source.schema());
    },
  );
});

describe("the event trigger", () => {
  const moveOf = useServers();
  const setup = "create table a (id int primary key); create table b (like a including all); insert into a values (1)";

  cloneTest("is no schema change, and leaves other tables, settings and event triggers alone", async () => {
    const move = await moveOf({
      roles: role("guest"),
      setup: `${setup}; create table heard (what text);
        create function listen() returns event_trigger language plpgsql security definer as $$ begin insert into public.heard values (tg_tag); end $$;
        create event trigger listen on ddl_command_end execute function listen()`,
    });
    await move.rcdml("run --until bulk-copy");
    expect(await move.target.count("pg_event_trigger")).toBe(1);
    expect((await move.rcdml("check", "merge")).said).not.toMatch(/schema change|rcdml_identities/);
    const settings = "select current_setting('lock_timeout'), current_setting('session_replication_role')";
    expect(await move.source.run(`set lock_timeout = '7s'; alter table a drop constraint a_pkey; ${settings}`)).toEqual(
      [["7s", "origin"]],
    );
    expect(await move.source.run("table heard")).toEqual([["ALTER TABLE"]]);

    // It cannot write its note, and the deploy goes through all the same.
    await move.source.run(
      "do $$ begin execute format('create type rcdml.identity_%s as ()', 'b'::regclass::oid); end $$",
    );
    expect(await move.source.attempt("alter table b drop constraint b_pkey")).toBe("ok");
    await move.source.run("do $$ begin execute format('drop type rcdml.identity_%s', 'b'::regclass::oid); end $$");
    await move.source.run("set role guest; create temp table mine (n int); alter table mine add m int");
    expect(await identitiesOf(move.source)).toBe("a f, b d, heard f");
  });

  cloneTest("is removed by abort, which waits for a deploy that it has served", async () => {
    const move = await moveOf({ setup, plan: { wait: { transactions: "1s" } } });
    await move.rcdml("replicate");
    const deploy = await move.source.session();
    await deploy.query("begin; alter table a drop constraint a_pkey; update a set id = 2");
    await move.fails("abort --yes", 3, "Let that deploy finish");
    await deploy.query("update a set id = 3; commit");
    await move.rcdml("abort --yes");
    expect([await identitiesOf(move.source), await move.source.traces()]).toEqual(["a d, b d", []]);
  });

  cloneTest("cannot be made by a plain role, so check warns, and its advice works", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup, plan: { rollback: true } });
    const { said } = await move.rcdml("check");
    for (const side of ["source", "target"]) expect(said).toMatch(`may not create an event trigger on the ${side}`);
    await move.rcdml("run --until bulk-copy");
    await move.source.run(`
      alter table a replica identity full; alter table a drop constraint a_pkey; update a set id = 2;
      alter table a add primary key (id); alter table a replica identity default`);
    await move.finish({ schemas: true });
  });
});

describe("a full identity that the application asks for", () => {
  const moveOf = useServers();

  test("stays, although the migration had set it first", async () => {
    const move = await moveOf({
      setup:
        "create table a (id int primary key); create table b (like a including all); create table c (id int); create table d (id int)",
    });
    await move.rcdml("run --until bulk-copy");
    await move.source.run(
      "begin",
      "alter table a drop constraint a_pkey",
      "alter table a replica identity full",
      "commit",
      "alter table b drop constraint b_pkey; alter table b replica identity full; alter table b add primary key (id)",
      "alter table c REPLICA IDENTITY FULL",
    );
    await move.rcdml("abort --yes");
    expect(await identitiesOf(move.source)).toBe("a f, b f, c f, d d");
  });
});
