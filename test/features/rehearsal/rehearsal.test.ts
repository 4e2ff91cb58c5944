import { readFileSync, renameSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { Database } from "../../support/database.js";
import { type Move, useServers } from "../../support/move.js";
import { slow } from "../../support/sample.js";
import { blocksOf, paste } from "../../support/shell.js";
import { cloneTest } from "../../support/tools.js";

const moveOf = useServers();

const scratches = async ({ target }: Move) =>
  (await target.run("select datname from pg_database where datname ~ '^rcdml_' order by 1")).flat() as string[];

async function expectNoTrace(move: Move) {
  expect([await move.source.traces(), await move.target.traces(), await scratches(move)]).toEqual([[], [], []]);
  expect(await move.source.count("pg_class where relreplident = 'f'")).toBe(0);
}

function history(move: Move, file = "rcdml.history.jsonl") {
  const lines = readFileSync(join(move.folder, file), "utf8").trim().split("\n");
  return lines.map((line) => JSON.parse(line));
}

test("a rehearsal under writes is not noticed, and the run-doc made from it is a migration", async () => {
  const move = await moveOf({ setup: bank() });
  const plan = "it's a `plan`.yaml";
  renameSync(join(move.folder, "rcdml.yaml"), join(move.folder, plan));
  const untouched = await move.target.contents();
  const teller = new Teller(move.source);

  const rehearsal = JSON.parse((await move.rcdml(["rehearse", "--json", "--plan", plan])).stdout);
  expect(rehearsal).toMatchObject({ ok: true, kept: null, pauseMs: expect.any(Number) });
  expect(rehearsal.tables).toContainEqual(expect.objectContaining({ name: "public.account", rows: 5000 }));
  expect({ refused: teller.refused, errors: teller.errors }).toEqual({ refused: 0, errors: [] });
  await expectNoTrace(move);
  expect(await move.target.contents()).toEqual(untouched);

  const { stdout: markdown, said } = await move.rcdml(["rundoc", "--plan", plan]);
  expect(said).toMatch("only 1 rehearsal, fewer than the three");
  expect(markdown).toMatch(/with a pause of [\d.]+ m?s \(rehearsal \d{4}-/);
  const blocks = blocksOf(markdown);
  expect(blocks.map(({ block }) => /^rcdml ([a-z-]+( --(watch|follow))?).*\n$/.exec(block)?.[1])).toEqual([
    ...["check", "replicate", "bulk-copy", "verify", "merge", "run"],
    ...["cleanup", "status --watch", "run --follow", "abort"],
  ]);
  for (const { block, expected } of blocks.filter(({ title }) => /^\d\./.test(title)))
    expect(await paste(block, move.folder, move.env)).toContain(expected);
  await teller.expectServed(move);
  await move.expectEqual();
  expect(await paste(blocks[6]!.block, move.folder, move.env)).toContain(blocks[6]!.expected);

  const lines = history(move, "it's a `plan`.history.jsonl");
  expect(new Set(lines.map(({ format, run }) => `${format} ${run}`)).size).toBe(2);
  // The cutover's block used the verify of the block before it.
  expect(lines.filter(({ kind, part }) => kind === "run" && part).map(({ part }) => part)).toEqual(
    "replicate bulk-copy verify catch-up downtime merge go-live".split(" "),
  );
  const copy = lines.find(({ part }) => part === "bulk-copy");
  expect(copy).toMatchObject({ ok: true, format: 1, steps: { "bulk-copy.rows": expect.any(Number) } });
  expect(copy.rows).toBe(rehearsal.tables.reduce((sum: number, { bulk }: { bulk: number }) => sum + bulk, 0));
  expect(copy.bytes).toBeGreaterThan(500_000);
});

slow(test)("--reuse-verify compares after all when no verify has passed since the copy", async () => {
  const move = await moveOf({ setup: bank(100) });
  await move.rcdml("run --until bulk-copy", "verify", "bulk-copy --redo visit");
  await move.target.tamper("update account set balance = 1 where id = 7");
  await move.fails("run --yes --reuse-verify", 4, "public.account differs");
});

slow(test)("a pause over --max-downtime fails the job, in its exit code, its JSON and its JUnit file", async () => {
  const move = await moveOf({ setup: bank(100) });
  const { stdout } = await move.fails(
    "rehearse --json --max-downtime 1ms --junit out/junit.xml",
    5,
    "--max-downtime is 1 ms",
  );
  expect(JSON.parse(stdout)).toMatchObject({ ok: false, maxDowntimeMs: 1 });
  const junit = readFileSync(join(move.folder, "out/junit.xml"), "utf8");
  expect(junit).toMatch('<testsuite name="rcdml rehearse" tests="7" failures="1"');
  expect(junit).toMatch(/name="write pause" time="[\d.]+"><failure message="The real run would pause/);
  await expectNoTrace(move);
});

slow(test)("a rehearsal that fails or is interrupted removes itself", async () => {
  const move = await moveOf({
    setup: `create table "a<b" (v text); insert into "a<b" values ('too long')`,
    targetSetup: `create table "a<b" (v varchar(2))`,
    plan: { schema: "existing" },
  });
  await move.fails("rehearse --junit junit.xml", 1, "a<b", "The rehearsal is removed");
  expect(readFileSync(join(move.folder, "junit.xml"), "utf8")).toMatch(/name="bulk-copy".*<failure .*a&#60;b/);
  expect(history(move).at(-1)).toMatchObject({ part: "bulk-copy", ok: false });
  await expectNoTrace(move);

  expect(await (await move.hold("rehearse", "bulk-copy.snapshot")).kill("SIGINT")).toMatchObject({ code: 130 });
  await expectNoTrace(move);
});

slow(test)("what a killed rehearsal left is removed by the next rehearsal, abort or migration", async () => {
  const move = await moveOf({ setup: bank(100) });
  const kill = async (step: string) => (await move.hold("rehearse", step)).kill();
  for (const step of ["replicate.check", "replicate.slot", "rehearse.cutover", "remove.tables"]) await kill(step);
  expect(await scratches(move)).toHaveLength(1);
  await move.rcdml("rehearse");
  await expectNoTrace(move);

  await kill("bulk-copy.rows");
  await expect.poll(async () => (await move.rcdml("check")).said).toMatch("A rehearsal was killed");
  expect(await move.json("abort --rehearsal")).toEqual({ aborted: true });
  await expectNoTrace(move);

  await kill("bulk-copy.rows");
  await move.finish({ schemas: true });
  await expectNoTrace(move);
});

slow(test)("a rehearsal and a migration keep each other out, and status follows the rehearsal", async () => {
  const move = await moveOf({ setup: bank(100) });
  const rehearsal = await move.hold("rehearse", "bulk-copy.record");
  const [status] = await Promise.all([
    move.json("status"),
    move.fails("rehearse", 3, "Another rcdml"),
    move.fails("run --yes", 3, "Another rcdml"),
  ]);
  expect(status).toMatchObject({ rehearsal: true, phase: "replicate", next: null });
  expect(await rehearsal.release()).toMatchObject({ code: 0 });

  await move.rcdml("replicate");
  await move.fails("rehearse", 3, "The source is in a migration");
  await move.finish();
});

slow(test)("--keep leaves a database that takes writes, and that no later rehearsal drops", async () => {
  const move = await moveOf({ setup: bank(100) });
  const teller = new Teller(move.source, 100);
  const { kept } = await move.json("rehearse --keep");
  await teller.stop();
  await move.rcdml("rehearse");
  expect(await scratches(move)).toEqual([kept]);
  const scratch = new Database(move.target.server, kept);
  expect([await scratch.traces(), await scratch.count("account")]).toEqual([[], 100]);
  expect(await scratch.attempt("insert into entry (account, amount) select min(id), 1 from account")).toBe("ok");
  await move.target.run(`drop database ${kept}`);
});

slow(cloneTest)(
  "a role that may not create databases is told so, and a given database is left as it was found",
  async () => {
    const move = await moveOf({
      roles: "create role tenant login replication; grant set on parameter session_replication_role to tenant",
      user: "tenant",
      setup: `${bank(100)}; create schema other; create extension citext; create type other.mood as enum ('ok'); create type pair as (a int);
            create domain small as int check (value < 9); create table other.p (id int generated always as identity, m other.mood) partition by range (id);
            create table p1 partition of other.p default; insert into p1 (id) values (1); create view v as table account;
            create function f() returns int language sql as 'select 1'; create statistics s on id, code from account; select lo_from_bytea(7001, 'x')`,
    });
    await move.fails("rehearse", 3, "alter role tenant createdb", "--scratch");
    await move.fails(`rehearse --scratch ${move.target.name}`, 2, "--scratch is the source or the target");

    await move.target.run("create database lent owner tenant");
    const lent = new Database(move.target.server, "lent");
    await lent.run("set role tenant; create table own as select 1 as n");
    const before = [lent.schema(), await lent.contents()];
    await (await move.hold("rehearse --scratch lent", "rehearse.cutover")).kill();
    expect((await move.rcdml("abort --rehearsal")).said).toMatch("lent still holds the rehearsal's copy");
    await move.fails("rehearse --scratch lent", 3, "Drop all that has been made there", "--yes");
    await move.rcdml(`rehearse --yes --scratch ${lent.url("tenant")}`);
    expect([lent.schema(), await lent.contents()]).toEqual(before);
    await expectNoTrace(move);
  },
);

slow(cloneTest)(
  "a target that is in use gets a scratch database with its locale, unless its schema is needed",
  async () => {
    const move = await moveOf({ setup: "create table t as select 1 as n" });
    await move.target.session();
    await move.rcdml("rehearse");
    move.setPlan({ schema: "existing" });
    await move.fails("rehearse", 3, "it is in use", "--scratch");
    await expectNoTrace(move);
  },
);
