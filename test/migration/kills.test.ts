import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { STEPS } from "../../src/events.js";
import { bank, seeded, Teller } from "../support/bank.js";
import { expectSame, MATCH_RULE, matches, winners } from "../support/matches.js";
import { dropDatabases, useServers } from "../support/move.js";
import { ALL, SEED, slow } from "../support/sample.js";

const KILLS = Number(process.env.KILLS ?? (ALL ? 15 : 6));

const moveOf = useServers();
const EXTRAS = `
  create materialized view branches as select 1 as n; create unlogged table cache as select 1 as n; select lo_from_bytea(7001, 'bytes');`;
const WORTH_A_VACUUM = "create table padded as select n, repeat('x', 1000) from generate_series(1, 2000) n";
/** Steps that `run` does not have. `replicate` by itself is killed below, and the follower with the faults. */
const ELSEWHERE =
  /^(adopt|reserve|purge|handover|ddl|demo|rehearse|remove|worker|stream|repair|queries|lost-source)\.|\.(close|open|consumers|extract|reload|reshape|follow|pooler|way-back|pause|unseal|resume)$|^replicate\.stage$/;

slow(test)("killed at every named step in turn, run goes on and ends exact", { timeout: 300_000 }, async () => {
  const move = await moveOf({
    setup: bank() + EXTRAS + WORTH_A_VACUUM,
    plan: { chunk: "128kB", switch: { command: "true" } },
  });
  const teller = new Teller(move.source);
  const steps = Object.keys(STEPS).filter((step) => !ELSEWHERE.test(step));
  const order = ["replicate", "bulk-copy", "verify", "downtime", "merge", "go-live"];
  // Catch-up passes have the first two steps of a merge too, so those come before the freeze and again in it.
  const sorted = steps
    .toSorted((a, b) => order.indexOf(a.split(".")[0]!) - order.indexOf(b.split(".")[0]!))
    .filter((step) => step !== "merge.stage");
  sorted.splice(sorted.indexOf("downtime.views"), 0, "merge.stage", "merge.apply");
  expect(new Set(sorted)).toEqual(new Set(steps));

  for (const step of sorted) await (await move.hold("run --yes", step)).kill();
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  await move.expectEqual();
  for (const step of ["remove.slot", "remove.tables", "remove.state"])
    await (await move.hold("cleanup --unseal --yes", step)).kill();
  await move.rcdml("cleanup --unseal --yes");
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
});

slow(test)("killed at every step, abort goes on and leaves no trace", async () => {
  const move = await moveOf({ setup: bank(100) });
  await (await move.hold("replicate", "replicate.stage")).kill();
  await move.rcdml("run --yes --until downtime");
  for (const step of ["remove.slot", "remove.tables", "remove.state"])
    await (await move.hold("abort --yes", step)).kill();
  await move.rcdml("abort --yes");
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  expect(await move.source.value("select relreplident from pg_class where relname = 'visit'")).toBe("d");
});

slow(test)(
  "killed at random times under writes, run goes on and ends exact",
  { timeout: 120_000 + KILLS * 15_000 },
  async () => {
    const random = seeded(SEED);
    const phases = Object.keys(STEPS).filter((step) => !ELSEWHERE.test(step));
    for (let kills = 0; kills < KILLS;) {
      const move = await moveOf({
        setup: bank(20_000) + EXTRAS,
        plan: { chunk: "256kB", jobs: 2, throttle: { rate: "8MB/s" } },
      });
      const teller = new Teller(move.source, 20_000, random(1e6));
      for (let ended = false; !ended;) {
        const run = move.start("run --yes");
        // Either any time at all, or a moment after some step, which finds the short steps too.
        const step = random(2) === 1 ? "" : phases[random(phases.length) - 1];
        await run.logged(new RegExp(`"step":"${step}`)).catch(() => undefined);
        await Promise.race([sleep(random(step ? 15 : 600)), run.ended]);
        const { code, error } = await run.kill();
        expect({ code: code ?? 0, error }).toEqual({ code: 0, error: "" });
        ended = code === 0;
        kills += ended ? 0 : 1;
      }
      await teller.expectServed(move);
      await move.finish({ schemas: true });
      await move.close();
      await dropDatabases(move);
    }
  },
);

slow(test)(
  "killed at random times while it extracts, reshapes and reloads, it ends exact",
  { timeout: 120_000 + KILLS * 15_000 },
  async () => {
    const random = seeded(SEED);
    for (let kills = 0; kills < KILLS / 2;) {
      const plan = { schema: "existing", transforms: [MATCH_RULE], extract: "extract", chunk: "128kB" };
      const move = await moveOf({ ...matches(12_000), plan });
      for (const words of ["run --until bulk-copy", "bulk-copy --reload", "run --yes"]) {
        for (let ended = false; !ended;) {
          const write = `update match set person2 = 1000 + id % 3, id = -id where id % 50 = ${random(50)}; delete from match where id % 200 = ${random(200)}`;
          expect(await move.source.attempt(write)).toMatch(/ok|25006/);
          const run = move.start(words);
          const lines = random(60);
          while (run.running && run.lines("task").length + run.lines("step").length < lines) await sleep(5);
          await sleep(random(30));
          const { code, error } = await run.kill();
          expect({ code: code ?? 0, error }).toEqual({ code: 0, error: "" });
          ended = code === 0;
          kills += ended ? 0 : 1;
        }
      }
      await expectSame(move, winners(), "table person_match");
      await move.close();
      await dropDatabases(move);
    }
  },
);

test("finished chunks and indexes are kept, and only an unfinished table with no key starts over", async () => {
  const move = await moveOf({
    plan: { chunk: "32kB", jobs: 1 },
    setup: `create table keyed (k numeric primary key, u int unique, v text); insert into keyed select n, n, md5(n::text) from generate_series(1, 4000) n;
            create table keyless as select n, md5(n::text) from generate_series(1, 2000) n`,
  });
  const version = (from: string) => move.target.value(`select xmin from ${from}`);
  await (await move.hold("run --yes", /keyed \(chunk 4 of/)).kill();
  const untouched = await version("keyed where k = 100");
  // Rows leave the finished pages, enter them, trade a unique value across the boundary, and change only a key's spelling.
  await move.source.run(
    "delete from keyed where k between 1 and 50",
    "vacuum keyed",
    "insert into keyed values (9001, 1, 'in a finished page'); update keyed set u = null where k = 3999; update keyed set u = 3999 where k = 60",
    "update keyed set k = k * 1.0 where k in (70, 3998); update keyed set k = 2 where k = 3997",
  );
  const second = await (await move.hold("run --yes", /keyless \(chunk 2 of/)).kill();
  expect(second.said).toMatch(/Keeping 4 of the \d+ chunks of public.keyed/);
  await move.source.run("delete from keyless where n = 1");
  const third = await (await move.hold("run --yes", /"task":"(constraint|analyze) public.keyed/)).kill();
  expect(third.said).toMatch("public.keyless starts over");
  const indexes = "select array_agg(indexrelid order by 1) from pg_index where indrelid = 'keyed'::regclass";
  const built = (await move.target.value(indexes)) as number[];

  await move.finish();
  expect(await version("keyed where k = 100")).toBe(untouched);
  expect(await move.target.value(indexes)).toEqual(expect.arrayContaining(built));
});

slow(test)("a kill in the middle of staging or merging a large transaction brings it once", async () => {
  const move = await moveOf({ setup: "create table bag (n int, v text)" });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("insert into bag select n, repeat('x', 500) from generate_series(1, 100000) n");
  for (const [words, table] of [
    ["merge", "bag"],
    ["replicate", "rcdml_staging.changes"],
  ] as const) {
    const command = move.start(words);
    await expect.poll(() => move.target.value(`select pg_relation_size('${table}') > 0`), { interval: 5 }).toBe(true);
    await command.kill();
    await move.source.run("insert into bag values (0)");
  }
  await move.finish();
});

slow(test)("Ctrl-C stops cleanly, says how to go on, and lifts the freeze of a run", async () => {
  const move = await moveOf({ setup: bank(), plan: { throttle: { rate: "50kB/s" } } });
  const copying = move.start("run --yes");
  await copying.logged(/bulk-copy\.rows/);
  expect(await copying.kill("SIGINT")).toMatchObject({
    code: 130,
    error: expect.stringContaining("run the same command again"),
  });

  move.setPlan({ throttle: {} });
  const frozen = await move.hold("run --yes", "merge.record");
  expect(await move.source.attempt("delete from visit")).toBe("25006");
  expect(await frozen.kill("SIGINT")).toMatchObject({
    code: 130,
    error: expect.stringContaining("The freeze is lifted"),
  });
  expect(await move.source.attempt("delete from visit")).toBe("ok");
  await move.finish();
});
