import { expect, onTestFinished, test } from "vitest";
import { SwitchingPool } from "../../src/features/pool/pool.js";
import { bank, Teller } from "../support/bank.js";
import type { Database } from "../support/database.js";
import { Move, useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const table = (name: string) =>
  `create table ${name} (id serial primary key, note text); insert into ${name} (note) select '${name}' from generate_series(1, 100);`;
const rowsOf = (side: Database, name: string) => side.run(`table ${name} order by 1`);

/** A second move, between one database of each of two others. */
function between(source: Database, target: Database, plan: Record<string, unknown>) {
  const move = new Move(source, target);
  move.setPlan({ jobs: 1, ...plan });
  onTestFinished(() => move.close());
  return move;
}

async function twoSplits(setup = "", plan = {}) {
  const logs = await moveOf({
    setup: `${setup}; ${table("log")} ${table("mail")}`,
    plan: { name: "logs", tables: { include: ["log"] }, ...plan },
  });
  const mails = between(logs.source, (await moveOf()).target, {
    name: "mails",
    tables: { include: ["mail"] },
    ...plan,
  });
  return [logs, mails] as const;
}

test("two splits leave one source at once, unseen by a writer of other tables, and one is purged", async () => {
  const [logs, mails] = await twoSplits(bank(200));
  const { source } = logs;
  const teller = new Teller(source, 200);
  await Promise.all([logs, mails].map((move) => move.rcdml("run --until bulk-copy")));
  await source.run("insert into log (note) values ('late'); update mail set note = 'late' where id < 5");

  await logs.rcdml("run --yes --until downtime");
  expect([await source.attempt("delete from log"), await source.attempt("delete from mail where id = 9")]).toEqual([
    "25006",
    "ok",
  ]);
  await Promise.all([logs, mails].map((move) => move.rcdml("run --yes")));
  expect(await rowsOf(logs.target, "log")).toEqual(await rowsOf(source, "log"));
  expect(await rowsOf(mails.target, "mail")).toEqual(await rowsOf(source, "mail"));

  expect(await logs.json("purge --yes")).toEqual({ purged: ["public.log"] });
  expect([await source.attempt("table log"), await source.attempt("delete from mail")]).toEqual(["42P01", "25006"]);
  await mails.rcdml("cleanup --unseal --yes");
  await teller.expectServed({ target: source });
  expect([teller.refused, await source.traces(), await logs.target.traces()]).toEqual([0, [], []]);
});

slow(test)("a later split leaves an earlier one's tables sealed, and may not take them", async () => {
  const [logs, mails] = await twoSplits();
  await logs.rcdml("run --until bulk-copy");
  const greedy = between(logs.source, mails.target, { name: "all" });
  await greedy.fails("run --yes", 3, "Another migration, logs, has public.log on the source");
  await logs.rcdml("run --yes", "cleanup --yes");
  await greedy.fails("run --yes", 3, "The migration logs has moved public.log away", "rcdml purge --name logs");

  await mails.rcdml("run --yes", "cleanup --unseal --yes");
  expect([await logs.source.attempt("delete from log"), await logs.source.attempt("delete from mail")]).toEqual([
    "25006",
    "ok",
  ]);
  await logs.rcdml("purge --yes");
  expect(await logs.source.traces()).toEqual([]);
});

slow(test)("two sources enter one target, and each rolls back alone", async () => {
  const logs = await moveOf({ setup: table("log"), plan: { rollback: true } });
  const mails = between((await moveOf({ setup: table("mail") })).source, logs.target, { rollback: true });
  await logs.rcdml("run --until bulk-copy");
  await mails.rcdml("run --yes");
  expect([
    await logs.target.attempt("delete from log"),
    await logs.target.attempt("delete from mail where id = 1"),
  ]).toEqual(["25006", "ok"]);
  await logs.rcdml("run --yes");
  await logs.target.run("delete from log where id = 2");
  await mails.rcdml("rollback --yes");
  expect(await logs.target.attempt("delete from log where id = 3")).toBe("ok");
  await logs.rcdml("rollback --yes");
  expect([await logs.source.count("log"), await mails.source.count("mail")]).toEqual([98, 99]);
  for (const move of [logs, mails]) await move.rcdml("cleanup --unseal --yes");
  expect(await logs.target.traces()).toEqual([]);
});

slow(test)("the same rows may not enter a target twice", async () => {
  const first = await moveOf({ setup: table("log") });
  const second = between((await moveOf({ setup: table("log") })).source, first.target, { schema: "existing" });
  await first.rcdml("run --until bulk-copy");
  await second.fails("run --yes", 3, `Another migration, ${first.source.name}, has public.log on the target`);
});

slow(test)("between the same two databases, a command needs the name only when there are several", async () => {
  const move = await moveOf({
    setup: table("log") + table("mail"),
    plan: { name: "logs", tables: { include: ["log"] } },
  });
  const other = between(move.source, move.target, { tables: { include: ["mail"] } });
  const onlooker = between(move.source, move.target, {});
  await move.rcdml("run --until bulk-copy");
  expect((await onlooker.json("status")).tables).toMatchObject([{ name: "public.log" }]);
  expect((await other.rcdml("run --until bulk-copy --name mails")).said).toMatch("--name mails");
  await onlooker.fails("status", 2, "several migrations here: logs, mails");
  expect((await onlooker.json("status --name mails")).tables).toMatchObject([{ name: "public.mail" }]);
  await onlooker.rcdml("abort --yes --name logs", "run --yes");
  expect(await rowsOf(move.target, "mail")).toEqual(await rowsOf(move.source, "mail"));
});

slow(test)("a pool follows the migration that it is told to", async () => {
  const [logs, mails] = await twoSplits();
  const poolOf = (name: string, { source, target }: Move) => {
    const pool = new SwitchingPool({ source: source.url(), target: target.url(), name });
    onTestFinished(() => pool.end());
    return pool;
  };
  const [ofLogs, ofMails] = [poolOf("logs", logs), poolOf("mails", mails)];
  await logs.rcdml("run --until bulk-copy");
  await mails.rcdml("run --yes --until merge");
  const waiting = ofMails.query("delete from mail where id = 1");
  await ofLogs.query("delete from log where id = 1");
  await mails.rcdml("go-live", "cleanup --unseal --yes");
  await waiting;
  await poolOf("mails", mails).query("delete from mail where id = 2");
  await poolOf("logs", logs).query("delete from log where id = 2");
  expect([await logs.source.count("log"), await mails.source.count("mail"), await mails.target.count("mail")]).toEqual([
    98, 100, 98,
  ]);
});
