import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { clipped, wrap } from "../../src/report/wrap.js";
import { bank } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { onTerminal, terminalTest } from "../support/screen.js";
import { paste } from "../support/shell.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

const MANY = Array.from(
  { length: 25 },
  (_, n) => `create table t${n}${n === 3 ? "x".repeat(55) : ""} as select generate_series(1, ${n === 3 ? 99 : n}) id;`,
).join("");

terminalTest("status fits a small screen with many tables, and begins with what matters", async () => {
  const move = await moveOf({ setup: MANY });
  await move.rcdml("run --until bulk-copy", "verify");
  const { lines } = await onTerminal(move, "status").ended;
  expect(lines.slice(0, 4)).toEqual([
    "Phase 2 of 5, bulk-copy, is done. The copy is verified.",
    "The source is taking writes.",
    "Nothing is wrong.",
    "Next: rcdml run --reuse-verify",
  ]);
  expect(lines.join("\n")).toMatch(/Verify: +last passed \d+ s ago.*smaller tables/s);

  const watch = onTerminal(move, "status --watch");
  await expect.poll(() => watch.frames().length).toBeGreaterThan(1);
  watch.type("\x03");
  expect((await watch.ended).code).toBe(0);
  for (const shown of [lines, watch.frames()[0]!]) {
    expect(shown[3]).toBe("Next: rcdml run --reuse-verify");
    expect(shown.length).toBeLessThan(24);
    expect(shown.filter((line) => line.length > 80)).toEqual([]);
  }
});

terminalTest("the questions before a freeze and a removal name both databases", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("run --until bulk-copy");
  for (const [words, question] of [
    ["downtime", "Freeze the source now"],
    ["abort", "Give up this migration"],
  ] as const) {
    const asking = onTerminal(move, words);
    await expect.poll(() => asking.lines().at(-1)).toContain("[y/N]");
    asking.type("n\n");
    const { code, lines } = await asking.ended;
    const [source, target] = [move.source, move.target].map(({ server, name }) => `\\S+:${server.port}/${name}`);
    expect(lines.join("\n")).toMatch(new RegExp(`source: ${source}\n +target: ${target}\n${question}`));
    expect(code).toBe(3);
  }
});

slow(terminalTest)("a no to abort in the freeze says that the source is still frozen", async () => {
  const move = await moveOf({ setup: bank(10) });
  await move.rcdml("run --until downtime --yes");
  const asking = onTerminal(move, "abort");
  await expect.poll(() => asking.lines().at(-1)).toContain("[y/N]");
  asking.type("n\n");
  expect((await asking.ended).lines.join(" ")).toMatch(/The source is frozen.*To finish the cutover: rcdml run/);
});

slow(test)("status warns of a slot that nothing reads, and of a switch that failed", async () => {
  const move = await moveOf({
    setup: `${bank(10)} create table load (filler text)`,
    plan: { switch: { command: "exit 1" } },
  });
  const third = async () => (await move.rcdml("status")).stdout.split("\n")[2];
  expect((await move.rcdml("replicate")).stdout).toContain("While no command runs, WAL piles up on the source");
  await move.source.run("insert into load select repeat('x', 1000) from generate_series(1, 20000)");
  expect(await third()).toMatch(/^1 warning: Nothing reads the slot, so the source keeps [\d.]+ MB of WAL/);
  await move.rcdml("bulk-copy");
  expect(await third()).toBe("Nothing is wrong.");
  await move.fails("run --yes", 1);
  expect(await third()).toMatch(/^1 warning: The switch of traffic failed/);
  expect((await move.json("status")).next).toBe("rcdml go-live");
});

slow(test)("a refusal says that nothing was changed only if that is so", async () => {
  const move = await moveOf({ setup: bank(10), targetSetup: "create table account ()" });
  await move.fails("run --yes", 3, "Nothing was changed.");
  expect(await move.source.traces()).toEqual([]);

  await move.target.run("drop table account");
  const running = await move.hold("run --yes", "downtime.warm");
  await move.source.run(`
    create subscription inbound connection 'dbname=none' publication none with (connect = false, slot_name = none);
    insert into pg_subscription_rel select oid, 'account'::regclass, 'r', null from pg_subscription;
    update pg_subscription set subenabled = true`);
  const { code, error } = await running.release();
  await move.source.run("update pg_subscription set subenabled = false", "drop subscription inbound");
  expect({ code, error }).toEqual({ code: 3, error: expect.stringContaining("What is finished is kept.") });
  expect(error).not.toContain("Nothing was changed");
});

slow(test)(
  "--log-format text is a line for each step, and --jobs takes the place of the plan's and an earlier number",
  async () => {
    const move = await moveOf({ setup: bank(), plan: { jobs: 1 } });
    await move.rcdml("replicate", "jobs 2");
    move.setPlan({ chunk: "64kB", throttle: { rate: "20kB/s" } });
    const copy = move.start("bulk-copy --jobs 3");
    await expect.poll(() => move.target.count("pg_stat_activity where application_name like 'rcdml worker %'")).toBe(3);
    await copy.kill();
    move.setPlan({ throttle: {} });

    const log = await paste("rcdml bulk-copy --log-format text 2>&1 >/dev/null", move.folder, move.env);
    expect(log).toMatch(/^(\d\d:\d\d:\d\d {2}[ a-z-]{9} {2}\w.*\n){3,20}$/);
    const failure = await paste("rcdml go-live --log-format text 2>&1 || true", move.folder, move.env);
    expect(failure).toMatch(/^error: It is too early/m);
  },
);

test.each([
  ["warning: one two three four five", "warning: one two\n         three four\n         five"],
  ["Mend it, then run: rcdml repair public.orders", "Mend it, then run:\nrcdml repair public.orders"],
  ["    fix: set it to 'a b c d e'", "    fix: set it to\n         'a b c d e'"],
  ["the source's slot and the target's", "the source's slot\nand the target's"],
  ["Next: rcdml run --plan shop.yaml", "Next: rcdml run --plan shop.yaml"],
])("%j breaks between words, and never inside a command or quotes", (text, wrapped) => {
  expect(wrap(text, 20)).toBe(wrapped);
});

test("a line that must stay one ends at a word", () => {
  expect(clipped("Nothing reads the slot at all", 20)).toBe("Nothing reads the …");
});

slow(test)("a difference in many tables, and its repair, are told in a few screens", async () => {
  const move = await moveOf({ setup: MANY });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(...Array.from({ length: 21 }, (_, n) => `update t${n + 4} set id = -id`));
  const { stdout } = await move.fails("verify", 4, "And 1 more table.");
  expect(stdout.match(/^public\.\w+ differs/gm)).toHaveLength(20);
  expect((await move.rcdml("repair")).stdout).toContain("And 1 more table.");
  await move.expectEqual();
});

terminalTest("switch.command keeps the terminal, outlasts one Ctrl-C, and is ended by a second", async () => {
  // Node handles a signal even if its parent ignores it.
  const waiting = `console.log("begun"); setInterval(() => require("fs").existsSync("go") && process.exit(), 50)`;
  const command = `"$NODE" -e '${waiting}' >/dev/tty && echo alive >/dev/tty && sleep 600`;
  const move = await moveOf({ setup: bank(10), plan: { switch: { command } } });
  const run = onTerminal(move, "run --yes");
  const shown = () => run.lines().join("\n");
  await expect.poll(shown).toMatch("begun");
  run.type("\x03");
  await expect.poll(shown).toMatch("too late to stop");
  writeFileSync(join(move.folder, "go"), "");
  await expect.poll(shown).toMatch("alive");
  run.type("\x03");
  expect((await run.ended).code).toBe(130);
  expect(shown()).toMatch("switch.command was ended by a signal");
});
