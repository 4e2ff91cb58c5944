import { expect, test } from "vitest";
import { freePort } from "../../src/postgres/programs/throwaway.js";
import { bank } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";

const moveOf = useServers();

test("jobs that wait from before the start end one after the other, and a lost slot ends the rest", async () => {
  const move = await moveOf({ setup: bank(10) });
  const [copied, synced, live] = [move.start("wait copied --json"), move.start("wait synced"), move.start("wait live")];
  await copied.logged(/No migration has begun/);
  await move.rcdml("run --until bulk-copy");
  expect(await copied.ended).toMatchObject({ code: 0 });
  expect(JSON.parse(copied.stdout)).toMatchObject({ phase: "bulk-copy", verified: false });
  await synced.logged(/not verified/);

  const follower = move.start("run --follow");
  expect(await synced.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("The target is synced.") });
  await move.rcdml("status --check");
  await follower.kill("SIGINT");
  expect(live.running).toBe(true);

  const drop =
    "select pg_drop_replication_slot(slot_name) from pg_replication_slots where database = current_database()";
  await expect.poll(() => move.source.attempt(drop)).toBe("ok");
  expect(await live.ended).toMatchObject({ code: 3, error: expect.stringMatching(/is gone.*rcdml repair/s) });
  await move.rcdml("status");
  const { stdout } = await move.fails("status --check --json", 3, "Found 1 blocker");
  expect(JSON.parse(stdout).blockers).toMatchObject([{ code: "slot-lost" }]);
});

test("a target that nothing keeps in sync times out, and one whose switch has failed is not live", async () => {
  const move = await moveOf({ setup: bank(10), plan: { rollback: true, switch: { command: "exit 1" } } });
  await move.rcdml("run --until bulk-copy", "verify", "merge");
  await expect.poll(async () => (await move.json("status")).lag.seconds).toBeGreaterThanOrEqual(2);
  expect((await move.json("wait synced --timeout 100ms")).error).toMatchObject({
    code: "timeout",
    exitCode: 3,
    message: expect.stringMatching(/behind. No command is keeping it in sync/),
    next: "rcdml run --follow",
  });

  const live = move.start("wait live");
  await move.fails("cutover --yes", 1);
  await live.logged(/Traffic has not been switched/);
  move.setPlan({ switch: { command: "true" } });
  await move.rcdml("go-live", "wait copied --timeout 0", "wait synced --timeout 0");
  expect(await live.ended).toMatchObject({ code: 0, stdout: expect.stringContaining("The target is live") });
  await move.rcdml("rollback --yes");
  await move.fails("wait live", 3, "rolled back");
});

test("a rehearsal meets no goal, and an abort ends the wait", async () => {
  const move = await moveOf({ setup: bank(10) });
  const rehearsal = await move.hold("rehearse", "rehearse.cutover");
  await move.fails("wait copied --timeout 0", 3, "No migration has begun");
  expect(await rehearsal.release()).toMatchObject({ code: 0 });

  await move.rcdml("replicate");
  const copied = move.start("wait copied");
  await copied.logged(/The copy has not finished/);
  await move.rcdml("abort --yes");
  expect(await copied.ended).toMatchObject({ code: 3, error: expect.stringMatching(/abort/) });
});

test("a slot that Go Live drops in the middle of a look is not lost", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("run --until merge --yes");
  const proxy = await Proxy.before(move.source);
  const check = move.start(`status --check --json --source ${proxy.url}`);
  // The look learns that the source is frozen, and stands still before it reads the slot.
  await new Promise<void>((resolve) => {
    proxy.tamper = (bytes) => {
      if (!bytes.includes("sealedFreeze")) return bytes;
      proxy.tamper = (later) => later;
      check.child.kill("SIGSTOP");
      resolve();
      return bytes;
    };
  });
  await move.rcdml("go-live");
  check.child.kill("SIGCONT");
  expect(await check.ended).toMatchObject({ code: 0, error: "" });
  expect(JSON.parse(check.stdout)).toMatchObject({ phase: "go-live", blockers: [] });
});

test("the timeout holds while a server is silent", async () => {
  const move = await moveOf({ plan: { wait: { silence: "1h" } } });
  const proxy = await Proxy.before(move.target);
  proxy.vanish(true);
  await move.fails(`wait copied --timeout 1ms --target ${proxy.url}`, 3, "do not answer");
});

test("a target that is in no migration with this source meets no goal", async () => {
  const move = await moveOf({ setup: bank(10) });
  const other = (name: string) => `--target ${move.target.server.url(name)}`;
  await move.fails(`wait copied --timeout 1ms ${other("later")}`, 3, "does not exist yet");
  await move.rcdml(
    "run --until bulk-copy",
    `abort --yes --target postgres://postgres@127.0.0.1:${await freePort()}/gone`,
  );
  await move.fails("wait copied", 3, "not in one migration");
  await move.fails("status --check", 3);
  await move.rcdml("abort --yes --drop-copy", "run --yes");
  await move.fails(`wait live ${other("postgres")}`, 3, "not in one migration");
  await move.rcdml("cleanup --yes", "wait live");
});
