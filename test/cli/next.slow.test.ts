import { renameSync } from "node:fs";
import { hostname } from "node:os";
import { join } from "node:path";
import { expect, test } from "vitest";
import { bank, Teller } from "../support/bank.js";
import { type Move, useServers } from "../support/move.js";
import { PLAIN_ROLE, role } from "../support/roles.js";
import { ALL } from "../support/sample.js";
import { paste } from "../support/shell.js";

const moveOf = useServers();

const nextIn = (output: string) => /^Next: (?:once you are sure.*, )?(rcdml .*)$/m.exec(output)?.[1];

/** Pastes each `Next:` until there is none. One that stays is stopped, as with Ctrl-C, once it follows. */
async function pasteEachNext(move: Move, first: string) {
  const pasted: string[] = [];
  for (let line: string | undefined = first; line && pasted.length < 15;) {
    pasted.push(line);
    if (line.includes("cleanup")) expect(await move.json("status")).toMatchObject({ phase: "go-live", verified: true });
    if (line.includes("--follow")) {
      const following = move.start(line.split(" ").slice(1));
      await following.logged(/merge\.follow/);
      line = nextIn((await following.kill("SIGINT")).stdout);
    } else line = nextIn(await paste(`${line} --yes`, move.folder, move.env));
  }
  return pasted.map((line) => line.replace("rcdml ", ""));
}

const AFTERWARDS = [
  { rollback: false, last: ["cleanup"] },
  { rollback: true, last: ["run --follow", "cleanup"] },
];

test.each(AFTERWARDS)(
  "each Next from check on is a verified migration, with rollback: $rollback",
  async ({ rollback, last }) => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: bank(500), plan: { rollback } });
    const teller = new Teller(move.source, 500);
    expect(await pasteEachNext(move, "rcdml check")).toEqual(["check", "rehearse", "run", ...last]);
    await teller.expectServed(move);
    await move.expectEqual();
    expect(await move.target.traces()).toEqual([]);
    expect((await move.rcdml("status")).stdout).toMatch(/^The migration is over, and cleaned up\.\nThe target is live/);
    await move.fails("run --yes", 3, "That migration is over");
    await move.fails("abort --yes", 3, "the migration is over");
    for (const command of ["status", "check", "cleanup --unseal --yes"])
      await move.fails(`${command} --source ${move.target.url()} --target ${move.source.url()}`, 3, "swapped");
    await move.rcdml("cleanup --unseal --yes");
    expect((await move.rcdml("status")).stdout).toMatch(/^No migration is under way.*went live.*Next: nothing/s);
  },
);

test.each(AFTERWARDS.slice(ALL ? 0 : 1))(
  "so is each Next from replicate on, with rollback: $rollback",
  async ({ rollback, last }) => {
    const move = await moveOf({ setup: bank(500), plan: { rollback } });
    const teller = new Teller(move.source, 500);
    const phases = ["replicate", "bulk-copy", "verify", "run --reuse-verify"];
    expect(await pasteEachNext(move, "rcdml replicate")).toEqual([...phases, ...last]);
    await teller.expectServed(move);
    await move.expectEqual();
  },
);

test("check passes over a rehearsal that has been done, or that the role cannot do", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("rehearse");
  expect(nextIn((await move.rcdml("check")).stdout)).toBe("rcdml run");

  const roles = `${role("humble", "login replication")} grant set on parameter session_replication_role to humble`;
  const { stdout } = await (await moveOf({ setup: bank(10), user: "humble", roles })).rcdml("check");
  expect(stdout).toContain("rcdml rehearse --scratch NAME");
  expect(nextIn(stdout)).toBe("rcdml run");
});

test("Next repeats the flags that name the migration, but no password", async () => {
  const move = await moveOf({ setup: bank(10) });
  renameSync(join(move.folder, "rcdml.yaml"), join(move.folder, "my plan.yaml"));
  const [source, target] = [move.source.url(), move.target.url()];
  move.env = { PG_DUMP: move.env.PG_DUMP };
  const { stdout } = await move.rcdml(["replicate", "--plan", "my plan.yaml", "--source", source, "--target", target]);
  expect(nextIn(stdout)).toMatch(/^rcdml bulk-copy --plan 'my plan.yaml' --source /);
  expect(await paste(nextIn(stdout)!, move.folder, move.env)).toContain("The copy is done");

  const early = move.start(["go-live", "--json", "--plan", "my plan.yaml", "--source", source, "--target", target]);
  const { stdout: printed, error: message } = await early.ended;
  const error = { exitCode: 3, code: "out-of-order", next: "rcdml run --reuse-verify" };
  expect(message).toMatch(/: rcdml run --reuse-verify --plan 'my plan.yaml'$/m);
  expect(JSON.parse(printed)).toEqual({ error: { ...error, message } });
  expect(early.lines("error")).toMatchObject([error]);

  const { said } = await move.rcdml(["status", "--source", source.replace("@", ":hunter2@"), "--target", target]);
  expect(said).not.toContain("hunter2");
  expect(said).toContain("Next: rcdml verify\nGive the next command the same --source and --target.");
});

test("while a copy runs, the next step is to wait, and a second copy is told which process to wait for", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("replicate");
  const copy = await move.hold("bulk-copy", "bulk-copy.rows");
  const who = new RegExp(`pid ${copy.child.pid} on \\S*${hostname().split(".")[0]!.slice(-20)}`);
  const [where, , , next] = (await move.rcdml("status")).stdout.split("\n");
  expect(where).toBe("Phase 2 of 5, bulk-copy, is running.");
  expect(next).toMatch(/^Next: wait/);
  expect(next).toMatch(who);
  expect(await move.json("status")).toMatchObject({ next: null, working: [{ pid: copy.child.pid }] });
  await move.fails("bulk-copy", 3, "Another rcdml", who);
  await copy.kill();
  await expect.poll(async () => (await move.json("status")).next).toBe("rcdml bulk-copy");
});

test.each([false, true])(
  "run --follow does all up to the freeze, and sees a cutover through with no warning, with rollback: %s",
  async (rollback) => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: bank(500), plan: { rollback } });
    const teller = new Teller(move.source, 500);
    const follower = move.start("run --follow");
    await follower.logged(/merge\.follow/);
    const warned = follower.lines("warning").length;
    expect(follower.stderr).toContain("To cut over, type in another terminal: rcdml run --reuse-verify");
    expect(await move.json("status")).toMatchObject({
      phase: "bulk-copy",
      verified: true,
      frozen: false,
      next: "rcdml downtime",
    });
    const { acknowledged } = teller;
    await expect.poll(() => move.target.count("entry where amount > 0")).toBeGreaterThan(acknowledged);
    expect(teller.refused).toBe(0);

    await move.rcdml("run --reuse-verify --yes");
    await teller.expectServed(move);
    if (rollback) {
      await move.target.tamper("insert into visit values (-1, '{}')");
      await expect.poll(() => move.source.count("visit where account = -1")).toBe(1);
      const { stdout } = await move.rcdml("status");
      expect(stdout).toContain("Next: once you are sure that you will not roll back, rcdml cleanup");
      expect(stdout).toMatch(/Rollback: +the slot rcdml_\w+ on the target, being read/);
      await move.rcdml("cleanup --yes");
    }
    expect(await follower.ended).toMatchObject({ code: 0, error: "" });
    expect(follower.lines("warning").slice(warned)).toEqual([]);
    await move.expectEqual();
  },
);

test.each([
  ["rehearse", "bulk-copy.rows", /A rehearsal was killed/, "rcdml abort --rehearsal"],
  ["replicate", "replicate.slot", /^Phase 1 of 5, replicate, was cut short/, "rcdml replicate"],
  ["run --yes", "go-live.prove", /1 warning: The source refuses writes, and no command/, "rcdml go-live"],
  ["abort --yes", "remove.tables", /1 blocker: An abort has begun/, "rcdml abort"],
])("after %s is killed at %s, status says so, and its Next works", async (words, step, said, next) => {
  const move = await moveOf({ setup: bank(10) });
  if (words === "abort --yes") await move.rcdml("run --until bulk-copy");
  await (await move.hold(words, step)).kill();
  const status = async () => (await move.rcdml("status")).stdout;
  await expect.poll(async () => nextIn(await status())).toBe(next);
  expect(await status()).toMatch(said);
  await paste(`${next} --yes`, move.folder, move.env);
  expect(await status()).toContain("Nothing is wrong.");
});

test("a freeze that has expired is named by status and by merge", async () => {
  const move = await moveOf({ setup: bank(10), plan: { downtime: { max: "3s" } } });
  await move.rcdml("run --until bulk-copy");
  expect(nextIn((await move.rcdml("downtime --yes")).stdout)).toBe("rcdml merge");
  await expect.poll(async () => (await move.json("status")).expired).toBe(true);
  for (const words of ["status", "merge", "status"]) {
    const { stdout } = await move.rcdml(words);
    expect(stdout).toContain("The last freeze ended before Go Live");
    expect(nextIn(stdout)).toBe("rcdml run --reuse-verify");
  }
});

test("a rollback that is killed in its freeze is the first thing that status says, and a missing switch the last that run says", async () => {
  const move = await moveOf({ setup: bank(10), plan: { rollback: true } });
  expect((await move.rcdml("run --yes")).stdout).toContain("point the application at the target now");
  await move.fails("abort --yes", 3, "the target is live", "run: rcdml rollback");
  await (await move.hold("rollback --yes", "go-live.prove")).kill();
  const status = async () => (await move.rcdml("status")).stdout;
  await expect
    .poll(status)
    .toMatch(
      /^.*\nA rollback has frozen the target.*\n1 warning: Neither database takes writes.*\nNext: rcdml rollback/,
    );
  expect(await paste(`${nextIn(await status())} --yes`, move.folder, move.env)).toMatch(
    /Rolled back.*point the application back at the source now/s,
  );
});

test("after a kill between a seal and the switch, status says that nobody can write, and no command misleads", async () => {
  const move = await moveOf({ setup: bank(10), plan: { rollback: true } });
  const status = async () => (await move.rcdml("status")).stdout;
  await (await move.hold("run --yes", "go-live.record")).kill();
  await expect.poll(status).toMatch(/^1 warning: The application cannot write: Go Live.*\nNext: rcdml go-live$/m);
  await move.target.run("update account set balance = balance where false");
  expect(await status()).toMatch(/^1 warning: Go Live was cut short after the seal. The target is taking writes.$/m);
  expect((await move.fails("cleanup --yes", 3, "rcdml go-live")).said).not.toContain("rcdml abort");
  await move.rcdml("go-live");

  const { verifiedAt } = await move.json("status");
  await move.rcdml("verify");
  expect(Date.parse((await move.json("status")).verifiedAt)).toBeGreaterThan(Date.parse(verifiedAt));
  await move.source.run("set rcdml.way_back = on; delete from entry where id = 1");
  await move.fails("verify", 4);
  expect(await status()).toMatch(/^1 warning: For a rollback: The last merge or verify found/m);
  await move.rcdml("repair --yes");
  expect((await move.rcdml("bulk-copy --redo")).said).toContain("Copied 0 rows");

  await (await move.hold("rollback --yes", "go-live.record")).kill();
  await expect.poll(status).toMatch(/^.*rollback has not finished.*\n.*\n1 warning: The application cannot write/);
  for (const words of ["abort --yes", "go-live"]) await move.fails(words, 3, "Finish it with: rcdml rollback");
  await move.rcdml("rollback --yes");
  await move.fails("abort --yes", 3, "the source takes writes, and the target is sealed");
});

test("a rollback that is asked for late is checked before the question, which says what a yes sets off", async () => {
  const move = await moveOf({ setup: bank(10), plan: { switch: { command: "true" } } });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("create publication everything for all tables");
  move.setPlan({ rollback: true });
  await move.fails("run --yes", 3, "A rollback would not be possible");
  expect(await move.source.traces()).not.toContain("guard");
  move.setPlan({ rollback: false });
  expect((await move.rcdml("run --yes")).said).toMatch(/switched by switch.command.\nA rollback will not be possible/);
});

test("a command that cannot reach the target says that the source is frozen", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("run --until downtime --yes");
  move.env.RCDML_TARGET = move.target.server.url("absent");
  for (const words of ["status", "merge"])
    await move.fails(words, 1, "Cannot connect", /The source is frozen.*: rcdml abort/);
});
