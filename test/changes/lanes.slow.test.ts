import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { seeded } from "../support/bank.js";
import type { RunningCommand } from "../support/command.js";
import { type Move, type Scene, useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { SEED } from "../support/sample.js";

const KILLS = Number(process.env.KILLS ?? 8);
const ROWS = 3000;

const moveOf = useServers({ settings: { logical_decoding_work_mem: "1MB" } });

const TABLES = `
  create table seat (id int primary key, place int unique, n int not null default 0, big text);
  alter table seat alter big set storage external;
  create table word (a text, b numeric, n int not null default 0, primary key (a, b));
  create table log (n int, what text);
  create table bag (n int);`;
/** Stands in for a slow disk, so that there is time to see the lanes and to kill them. */
const DAWDLING = `
  create function dawdle(n int) returns bool language plpgsql immutable as $$ begin if n % 10 = 0 then perform pg_sleep(0.002); end if; return true; end $$;
  alter table seat add check (public.dawdle(id)); alter table log add check (public.dawdle(n))`;

async function copied(scene: Scene = {}) {
  const move = await moveOf({
    setup: `${TABLES}
      insert into seat select n, n, 0, case when n % 100 = 0 then repeat(md5(n::text), 100) end from generate_series(1, ${ROWS}) n;
      insert into word select md5(n::text), n % 3 from generate_series(1, ${ROWS / 2}) n;
      insert into bag select n % 50 from generate_series(1, 200) n`,
    targetSetup: `set role ${scene.user ?? "postgres"}; ${TABLES}`,
    ...scene,
    plan: { schema: "existing", jobs: undefined, ...scene.plan },
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.run(DAWDLING);
  return move;
}

/** Many transactions. Repeating or losing any part of one would show. */
function burst({ source }: Move, random: (most: number) => number) {
  const seat = () => `(select id from seat order by id offset ${random(ROWS - 500)} limit 1)`;
  const writes = [
    () => `update seat set n = n + 1 where id % 4 = ${random(4) - 1}`,
    () => `do $$ declare a int := ${seat()}; b int := ${seat()}; mine int := place from seat where id = a; theirs int := place from seat where id = b; begin
           update seat set place = null where id = a; update seat set place = mine where id = b; update seat set place = theirs where id = a; end $$`,
    () =>
      `with gone as (delete from seat where id = ${seat()} returning place) insert into seat (id, place) select (select max(id) + 1 from seat), place from gone`,
    () => `update seat set big = repeat(md5(random()::text), 100) where id = ${seat()}`,
    () => `insert into log select n, 'x' from generate_series(1, ${random(300)}) n`,
    () => `update word set n = n + 1 where a like '${random(9)}%'`,
    () =>
      `with gone as (delete from word where a like '${random(99)}%' returning *) insert into word select a, b * 1.0, n from gone`,
    () => `update bag set n = n + 1 where n = ${random(50)}`,
  ];
  const rare = [
    `update seat set id = (select max(id) + 1 from seat) where id = ${seat()}`,
    "truncate log",
    "delete from log where n = 7",
  ];
  const all = Array.from({ length: 40 }, () => writes[random(writes.length) - 1]!());
  all.splice(random(40), 0, rare[random(12) - 1] ?? "select");
  return source.run("update seat set n = n + 1", ...all);
}

const pieces = ({ target }: Move) => target.count("rcdml_staging.pieces");

async function killInLanes(move: Move, command: RunningCommand, after = 0) {
  const watcher = await move.target.session();
  const count = async () =>
    (
      await watcher.query(
        "select from rcdml_staging.pieces where (lsn, count) > ((select merged_lsn from rcdml.migration), 0)",
      )
    ).rowCount!;
  for (const before = await count(); command.running && (await count()) === before;) await sleep(2);
  await Promise.race([sleep(after), command.ended]);
  const { code, error } = await command.kill();
  expect({ code: code ?? 0, error }).toEqual({ code: 0, error: "" });
  const left = await count();
  await watcher.end();
  return left > 0;
}

async function expectExact(move: Move) {
  await move.expectEqual();
  for (const [name, rows] of await move.target.run("select name, rows from rcdml.tables"))
    expect(await move.target.count(String(name))).toBe(Number(rows));
}

async function lanesOf(move: Move, words = "merge") {
  await move.source.run("update seat set n = n + 1");
  const command = move.start(words);
  expect((await command.ended).code).toBe(0);
  return command.lines("merged")[0].lanes;
}

test(
  "killed at random in lanes, and gone on with in any number of lanes or from staging, it loses and repeats nothing",
  { timeout: 60_000 + KILLS * 10_000 },
  async () => {
    const random = seeded(SEED);
    const move = await copied(PLAIN_ROLE);
    const merge = (choices: number[]) => `merge --jobs ${choices[random(choices.length) - 1]}`;
    for (let kills = 0; kills < KILLS;) {
      do {
        await burst(move, random);
        if (random(3) === 1) await move.rcdml("replicate");
        if (await killInLanes(move, move.start(merge([2, 5, 16])), random(150))) kills++;
      } while (random(2) === 1);
      if (random(3) === 1) await move.rcdml("replicate");
      const last = move.start(merge([1, 2, 16]));
      expect(await last.ended).toMatchObject({ code: 0, error: "" });
      await expectExact(move);
    }
    await move.target.run("drop function dawdle cascade");
    await move.finish({ schemas: true });
  },
);

test("rows that trade unique values across lanes are merged without staging", async () => {
  const move = await copied();
  await move.source.run(
    "update seat set place = -place; update seat set place = case when id % 500 = 0 then 3500 - id else id end",
  );
  const command = move.start("merge --jobs 16");
  await command.ended;
  expect(command.lines("merged")).toMatchObject([
    { changes: 2 * ROWS, staged: 0, lanes: expect.toSatisfy((lanes) => lanes > 1) },
  ]);
  expect(await pieces(move)).toBe(0);
  await expectExact(move);
});

test("a transaction that is larger than a batch goes on from where its lanes were killed", async () => {
  const move = await copied();
  await move.source.run(`
    insert into log select n, repeat('x', 2000) from generate_series(1, 9000) n; update seat set n = n + 1, big = repeat(md5(id::text), 150);
    insert into log select n, repeat('y', 2000) from generate_series(1, 9000) n; update seat set n = n + 1, big = repeat(md5(id::text), 151) where id % 2 = 0`);
  for (const jobs of [4, 2, 16]) expect(await killInLanes(move, move.start(`merge --jobs ${jobs}`), 50)).toBe(true);
  expect(await move.target.count("rcdml_staging.pieces where count > 0")).toBeGreaterThan(0);
  await move.rcdml("merge");
  await expectExact(move);
});

test("lanes are for a long backlog, and keep to the jobs, the pause and the free connections", async () => {
  const move = await copied(PLAIN_ROLE);
  await move.source.run("update seat set n = n + 1 where id < 500");
  expect((await move.rcdml("merge")).said).toMatch(/Merged 499 changes into 1 table in [^,]+$/m);
  expect(await lanesOf(move)).toBeGreaterThan(1);
  expect(await lanesOf(move, "merge --jobs 1")).toBe(1);
  expect(await lanesOf(move, "merge --jobs 3")).toBeOneOf([2, 3]);

  const blocker = await move.target.session();
  await blocker.query("begin; lock seat");
  const waiting = lanesOf(move, "merge --jobs 3");
  await expect.poll(() => move.target.count("pg_stat_activity where application_name like 'rcdml lane %'")).toBe(3);
  expect((await move.rcdml("pause")).said).toMatch("The merge goes on with one connection");
  await Promise.all([blocker.query("commit"), waiting]);
  expect(await lanesOf(move)).toBe(1);
  await move.rcdml("resume");
  await move.target.run("alter role mover connection limit 16");
  expect(await lanesOf(move, "merge --jobs 16")).toBe(2);
  await expectExact(move);
});

test("while lanes have left the target at no one position, a pool may not read it, and a lost source is told of", async () => {
  const move = await copied();
  const proxy = await Proxy.before(move.source);
  move.env.RCDML_SOURCE = proxy.url;
  await move.rcdml("merge");
  expect(await move.target.count("rcdml.in_sync")).toBe(1);
  await move.source.run("update seat set n = n + 1");
  expect(await killInLanes(move, move.start("merge --jobs 2"))).toBe(true);
  expect(await move.target.count("rcdml.in_sync")).toBe(0);
  proxy.refuse(true);
  expect((await move.rcdml("go-live --without-source --yes")).said).toMatch(
    /here\s+only\s+in\s+part,\s+in:\s+public\.seat/,
  );
});

test("a repair after a lost slot forgets what lanes had merged, whoever is reading staging", async () => {
  const move = await copied();
  await move.source.run("update seat set n = n + 1");
  expect(await killInLanes(move, move.start("merge --jobs 2"))).toBe(true);
  await expect
    .poll(() =>
      move.source.attempt(
        "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()",
      ),
    )
    .toBe("ok");
  await (await move.target.session()).query("begin; select from rcdml_staging.seen_changes");
  await move.rcdml("repair --yes");
  expect(await pieces(move)).toBe(0);
  await expectExact(move);
});

test("a backlog in staging is merged in lanes too, around keys that move and values that are traded", async () => {
  const move = await copied();
  await move.source.run(
    "update seat set place = -place; update seat set place = case when id % 500 = 0 then 3500 - id else id end",
    "update word set n = 1; update word set a = 'moved' || a where a like '1%'; update bag set n = 7",
    "insert into log select n, repeat('x', 4000) from generate_series(1, 3000) n",
  );
  await move.rcdml("replicate");
  const staged = await move.target.count("rcdml_staging.changes");
  const command = move.start("merge");
  await command.ended;
  expect(command.lines("merged")).toMatchObject([
    { changes: staged, staged, lanes: expect.toSatisfy((lanes) => lanes > 1) },
  ]);
  expect([await pieces(move), await move.target.count("rcdml_staging.changes")]).toEqual([0, 0]);
  await expectExact(move);
});

test("a key that is respelled is not doubled where the target's index would let both spellings in", async () => {
  const move = await moveOf({
    setup:
      "create table t (id numeric primary key, n int); insert into t select n + 0.0, 0 from generate_series(1, 3000) n",
    targetSetup: "create table t (id numeric primary key deferrable, n int)",
    plan: { schema: "existing", jobs: 16 },
  });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("with gone as (delete from t returning *) insert into t select trim_scale(id), 1 from gone");
  await move.rcdml("merge");
  await expectExact(move);
});

test("a pass that fails after its lanes says that a part of it is merged", async () => {
  const move = await copied();
  await move.target.run("create unique index on seat ((n * id)) where n > 1");
  await move.source.run("update seat set n = case id when 1 then 6000 when 3000 then 2 else 1 end");
  await move.fails("merge", 4, "Only a part of this pass was merged");
  await move.source.run("update seat set n = 1 where id = 1");
  await move.rcdml("merge");
  await expectExact(move);
});
