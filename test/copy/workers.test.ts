import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import type { RunningCommand } from "../support/command.js";
import { expectSame, MATCH_RULE, matches, winners } from "../support/matches.js";
import { type Move, useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

/** It has the two URLs, and not the plan. */
const startWorker = (move: Move, flags = "") => move.start(`worker --jobs 1 --plan /dev/null ${flags}`.trim());
const tasksOf = (command: RunningCommand) => command.lines("task").map(({ task }) => task as string);

slow(test)(
  "three workers share the copy; one is killed in a task, another joins, and the result is exact",
  async () => {
    const move = await moveOf({ setup: bank(20_000), plan: { jobs: 1, chunk: "64kB", throttle: { rate: "200kB/s" } } });
    const teller = new Teller(move.source, 20_000);
    await move.rcdml("replicate");
    const workers = [1, 2, 3].map(() => startWorker(move));
    await Promise.all(workers.map((worker) => worker.logged(/worker\.wait/)));
    const copy = move.start("bulk-copy");
    await Promise.all(workers.map((worker) => worker.logged(/"type":"task"/)));

    const [victim] = workers.splice(0, 1) as [RunningCommand];
    // The names of one process's connections end alike.
    const inHand = `
      pg_stat_activity where application_name like 'rcdml worker%' and query like '%copy "%' and state = 'active'
        and right(application_name, 8) in (
          select right(application_name, 8) from pg_stat_activity where application_name like '% ${victim.child.pid}@%')`;
    await expect
      .poll(async () => {
        victim.child.kill("SIGSTOP");
        const tasks = await move.target.count(inHand);
        if (tasks === 0) victim.child.kill("SIGCONT");
        return tasks;
      })
      .toBeGreaterThan(0);
    await victim.kill();
    workers.push(startWorker(move));

    expect(await copy.ended).toMatchObject({ code: 0 });
    for (const worker of workers)
      expect(await worker.ended).toMatchObject({
        code: 0,
        stdout: expect.stringMatching(/The copy is done. This worker finished [1-9]/),
      });
    const done = [copy, victim, ...workers].flatMap(tasksOf);
    expect(new Set(done).size).toBe(done.length);
    await move.rcdml("run --yes");
    await teller.expectServed(move);
    await move.expectEqual();
  },
);

slow(test)("a worker that follows outlasts the runner and its snapshot, and takes every kind of task", async () => {
  const move = await moveOf({
    ...matches(40_000),
    plan: { schema: "existing", transforms: [MATCH_RULE], extract: "extract", chunk: "512kB", jobs: 1 },
  });
  await (await move.hold("run --until bulk-copy", /chunk 1 of/)).kill();
  const worker = startWorker(move, "--follow");
  await worker.logged(/worker\.copy/);
  await move.source.run("delete from match where id % 7 = 0");

  // The runner stands still as soon as its queue is open, and leaves the tasks to the worker.
  const leave = async (words: string, at: RegExp, until: RegExp) => {
    const before = tasksOf(worker).length;
    const runner = move.start(words, at);
    // It ends without standing still if the worker has taken all of those.
    await runner.held().catch(() => undefined);
    await expect.poll(() => tasksOf(worker).slice(before).join("\n")).toMatch(until);
    expect(await runner.release()).toMatchObject({ code: 0 });
  };
  await leave("bulk-copy", /"task":"copy/, /^copy/m);
  await leave("bulk-copy --reload", /"task":"load/, /^load/m);
  await leave("bulk-copy --redo person_match", /"task":"transform/, /^analyze public.person_match/m);
  await expect.poll(async () => (await move.rcdml("verify"), tasksOf(worker).join())).toMatch("compare ");
  expect(tasksOf(worker).join("\n")).toMatch(/^de-duplicate[^]*^build index public.person_match_[^]*^attach/m);

  await move.rcdml("run --yes");
  expect(await worker.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("The target is live") });
  await expectSame(move, winners(), "table person_match");
});

test("abort does not wait for a worker's task, and the worker ends", async () => {
  const move = await moveOf({ setup: bank(), plan: { jobs: 1, throttle: { rate: "1kB/s" } } });
  const copy = move.start("run --until bulk-copy");
  const worker = startWorker(move);
  await expect
    .poll(() =>
      move.target.count("pg_stat_activity where application_name like 'rcdml worker%' and query like '%copy \"%'"),
    )
    .toBe(2);
  await copy.kill();
  await move.rcdml("abort --yes");
  expect(await worker.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("The migration has ended") });
  expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
});
