import { execFileSync } from "node:child_process";
import {
  appendFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { seeded } from "../../support/bank.js";
import { DEBIAN, wal2jsonTest } from "../../support/debian.js";
import { Feed, parseLines } from "../../support/feed.js";
import { useServers } from "../../support/move.js";
import { SEED, slow } from "../../support/sample.js";

const KILLS = Number(process.env.STREAM_KILLS ?? 5);

const moveOf = useServers({ versions: [DEBIAN.version, DEBIAN.version], settings: DEBIAN.settings });

async function feedOf(plugin = "pgoutput") {
  const feed = new Feed(await moveOf({ setup: "create table t (id serial primary key, v text)" }));
  await feed.run(`--create-slot -P ${plugin}`);
  const path = (name: string) => join(feed.move.folder, name);
  const read = (name: string) => (existsSync(path(name)) ? readFileSync(path(name), "utf8") : "");
  const ids = (name: string) => parseLines(read(name)).map(({ after }) => after.id);
  const insert = (rows = 1) =>
    feed.move.source.run(`insert into t (v) select repeat('v', 200) from generate_series(1, ${rows})`);
  return { feed, path, read, ids, insert };
}

/** The file is rotated now and then, with a signal or while nothing is running. */
async function killAgainAndAgain(plugin: string, raw: string[], idOf: (line: string) => string | undefined) {
  const { feed, path, read, insert } = await feedOf(plugin);
  const random = seeded(SEED);
  let writing = true;
  const load = (async () => {
    for (const size = seeded(SEED + 1); writing; await sleep(5)) await insert(size(10) === 1 ? 2000 : size(3));
  })();
  const rotated: string[] = [];
  const rotate = () =>
    existsSync(path("out")) && renameSync(path("out"), path(rotated[rotated.push(`out.${rotated.length}`) - 1]!));

  for (let kills = 0; kills < KILLS; kills++) {
    const stream = feed.start([...raw, "-f", "out", "-F", ["0.02", "0.1", "10"][random(3) - 1]!]);
    await stream.logged(/Streaming/);
    await sleep(random(250));
    if (random(4) === 1 && rotate() !== false) await sleep(stream.child.kill("SIGHUP") ? random(60) : 0);
    expect((await stream.kill()).said).not.toMatch(/gone or altered|without what lies between/);
    if (random(5) === 1) rotate();
  }
  writing = false;
  await load;
  await feed.run([...raw, "-f", "out", "-E", await feed.logEnd()]);

  const found = [...rotated, "out"].flatMap((name) =>
    read(name)
      .split("\n")
      .slice(0, -1)
      .flatMap((line) => idOf(line) ?? []),
  );
  const written = await feed.move.source.value("select string_agg(id::text, ',' order by id) from t");
  expect(found.length).toBe(await feed.move.source.count("t"));
  expect(found.join() === written, "each change once, in order").toBe(true);
}

const timeout = 120_000 + KILLS * 3000;
slow(test)(
  "killed again and again under load, it leaves each change in the files once",
  () => killAgainAndAgain("pgoutput", [], (line) => JSON.parse(line).after.id),
  timeout,
);
slow(wal2jsonTest)(
  "so does --raw",
  () =>
    killAgainAndAgain("wal2json", ["--raw", "-o", "format-version=2"], (line) => JSON.parse(line).columns?.[0].value),
  timeout,
);

test("the slot hears only of what is on disk, and a torn or spoilt end of the file is mended", async () => {
  const { feed, path, read, ids, insert } = await feedOf();
  const killOnceWritten = async () => {
    const stream = feed.start("-f out -F 1000 -s 0.05");
    await expect.poll(() => read("out").split("\n").length - 1).toBe(3);
    await feed.move.source.heardFromReader(2);
    await stream.kill();
  };
  await insert(3);
  const end = await feed.logEnd();
  await killOnceWritten();
  expect(await feed.state(`confirmed_flush_lsn < '${end}'`)).toBe(true);
  const whole = read("out");

  truncateSync(path("out"), whole.length - 20);
  await killOnceWritten();
  expect(read("out")).toBe(whole);
  // As a power cut can leave it.
  writeFileSync(path("out"), whole.slice(0, 400) + "\0".repeat(4096));
  await feed.run(`-f out -E ${end}`);
  expect(read("out")).toBe(whole);

  // After a clean stop, whatever else is in the file is not rcdml's to cut.
  appendFileSync(path("out"), '{"after":{"id":"mine"}}');
  await insert();
  await feed.run(`-f out -E ${await feed.logEnd()}`);
  expect(ids("out")).toEqual([1, 2, 3, "mine", 4]);
  expect(statSync(path("out")).mode & 0o777).toBe(0o600);
});

slow(test)("SIGHUP goes on in a new file, and a restart of the source is not held up and repeats nothing", async () => {
  const { feed, path, ids, insert } = await feedOf();
  const { server } = feed.move.source;
  const stream = feed.start("-f out -F 1000");
  await insert();
  await expect.poll(() => ids("out")).toEqual([1]);
  renameSync(path("out"), path("out.1"));
  stream.child.kill("SIGHUP");
  await expect.poll(() => existsSync(path("out"))).toBe(true);
  await insert();
  await expect.poll(() => ids("out")).toEqual([2]);
  // The server waits for the slot's reader to confirm all that it was sent. It then forgets that, and would send it again.
  const pidFile = join(server.data, "postmaster.pid");
  process.kill(parseInt(readFileSync(pidFile, "utf8")), "SIGINT");
  await expect.poll(() => existsSync(pidFile)).toBe(false);
  await server.start();
  await feed.move.source.run("insert into t values (100)");
  await expect.poll(() => ids("out")).toEqual([2, 100]);
  expect(await stream.kill("SIGINT")).toMatchObject({ code: 0 });
  expect(ids("out.1")).toEqual([1]);
  expect(readdirSync(feed.move.folder).filter((name) => name.startsWith("out"))).toEqual([
    "out",
    "out.1",
    "out.position",
  ]);
});

slow(test)("a file that is another slot's, or a newer rcdml's, is refused; a gap is told of", async () => {
  const { feed, path, read, ids, insert } = await feedOf();
  const other = new Feed(feed.move, "other");
  await other.run("--create-slot");
  await insert();
  await feed.run(`-f out -E ${await feed.logEnd()}`);
  await other.fails("-f out", 3, `out holds the changes of the slot ${feed.slot}`);
  await insert();
  await feed.drain();
  await insert();
  expect((await feed.run(`-f out -E ${await feed.logEnd()}`)).said).toMatch("without what lies between");
  writeFileSync(path("out.position"), read("out.position").replace('"format":1', '"format":2'));
  await feed.fails("-f out", 3, "format 2, from a newer rcdml");
  expect(ids("out")).toEqual([1, 3]);
});

slow(test)("a named pipe is waited on until it has a reader, or until Ctrl-C", async () => {
  const { feed, path, insert } = await feedOf();
  execFileSync("mkfifo", [path("pipe")]);
  await insert();
  const unread = feed.start("--create-slot --start -P pgoutput -f pipe -S unread");
  await unread.logged(/Created the slot/);
  expect(await unread.kill("SIGINT")).toMatchObject({ code: 130 });
  const stream = feed.start(`-f pipe -E ${await feed.logEnd()}`);
  expect(parseLines(await readFile(path("pipe"), "utf8"))).toMatchObject([{ after: { id: 1 } }]);
  expect(await stream.ended).toMatchObject({ code: 0 });
});
