import { expect } from "vitest";
import type { RunningCommand } from "../../support/command.js";
import { type Move, useServers } from "../../support/move.js";
import { cloneTest } from "../../support/tools.js";

const moveOf = useServers();
const SCENE = {
  setup: "create table stock (id int primary key, n int); insert into stock select generate_series(1, 100)",
  plan: { wait: { transactions: "500ms" } },
};

/** One small migration after another, for as long as `goesOn` says. Each waits for `between`. */
async function deploy(
  move: Move,
  command: RunningCommand,
  goesOn: (step: number) => boolean,
  between = async () => {},
) {
  const session = await move.source.session();
  for (let step = 1; goesOn(step); step++) {
    expect(command.running, command.stderr.slice(-1000)).toBe(true);
    await session.query(`
      create table extra_${step} (id int primary key); drop table if exists extra_${step - 1};
      alter table stock alter n set default ${step}; update stock set n = default where id < 5`);
    await between();
  }
}

cloneTest("run --follow outlasts deploys that it cannot keep up with, from its first step on", async () => {
  const move = await moveOf(SCENE);
  const follower = move.start("run --follow");
  await deploy(
    move,
    follower,
    () => follower.stderr.split("Trying again.").length <= 3,
    async () => void (await move.source.run("select pg_sleep(0.02)")),
  );
  await follower.logged(/The target is copied and verified/);
  await move.finish({ schemas: true });
  expect((await follower.ended).code).toBe(0);
});

cloneTest("verify goes on for as long as it follows each deploy", async () => {
  const move = await moveOf({ ...SCENE, plan: { wait: { transactions: "200ms" } } });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create table extra_0 ()");
  const verify = await move.hold("verify", /Followed a schema change/);
  await deploy(
    move,
    verify,
    (step) => step <= 6,
    async () => {
      verify.holdAgain();
      await verify.held();
    },
  );
  expect(await verify.release()).toMatchObject({ code: 0, said: expect.stringContaining("equals the source") });
});
