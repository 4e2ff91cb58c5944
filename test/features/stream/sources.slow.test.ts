import { execFileSync } from "node:child_process";
import { appendFileSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { serverAccount } from "../../../src/postgres/programs/throwaway.js";
import { Database } from "../../support/database.js";
import { DEBIAN, wal2jsonTest } from "../../support/debian.js";
import { Feed, parseLines } from "../../support/feed.js";
import { isInstalled } from "../../support/installed.js";
import { startServer, useServers } from "../../support/move.js";

const orders = (key = "primary key") => `
  create table orders (id int ${key}) partition by list (id); create table orders_1 partition of orders for values in (1);
  create table other (id int primary key)`;
const LATER = [
  "create table orders_2 partition of orders for values in (2)",
  "insert into orders values (1), (2); insert into other values (3)",
];
const tablesOf = (lines: { source: { table: string } }[]) => lines.map(({ source }) => source.table);

describe("on a primary", () => {
  const moveOf = useServers({ versions: [DEBIAN.version, DEBIAN.version], settings: DEBIAN.settings });

  test("a later partition comes with its table", async () => {
    const feed = new Feed(await moveOf({ setup: orders() }));
    await feed.run("--create-slot --table public.orders");
    await feed.move.source.run(...LATER);
    expect(tablesOf(await feed.drain())).toEqual(["orders_1", "orders_2"]);
  });

  test("one with no key keeps taking the application's updates, and is named", async () => {
    const feed = new Feed(await moveOf({ setup: orders("") }));
    await feed.run("--create-slot --table public.orders");
    const stream = feed.start();
    await stream.logged(/Streaming/);
    await feed.move.source.run(...LATER, "update orders set id = id");
    await stream.logged(/no changes of the newer partition public.orders_2/);
    expect((await stream.kill("SIGTERM")).code).toBe(0);
  });

  wal2jsonTest("with wal2json it comes too, to a stream that is running", async () => {
    const feed = new Feed(await moveOf({ setup: orders() }));
    await feed.run("--create-slot -P wal2json");
    const stream = feed.start("--table public.orders");
    await feed.move.source.run("insert into orders values (1); delete from orders");
    await expect.poll(() => parseLines(stream.stdout)).toHaveLength(2);
    await feed.move.source.run(...LATER);
    await expect.poll(() => tablesOf(parseLines(stream.stdout)).slice(2)).toEqual(["orders_1", "orders_2"]);
  });

  for (const options of [
    [],
    ["-o", "pretty-print"],
    ["-o", "write-in-chunks"],
    ["-o", "include-lsn", "-o", "include-xids"],
  ])
    wal2jsonTest(
      `a raw file of wal2json's format 1 has each change once, as pg_recvlogical writes it: ${options.join(" ")}`,
      async () => {
        const feed = new Feed(await moveOf({ setup: "create table t (id int primary key)" }));
        const { source, folder } = feed.move;
        await feed.run("--create-slot -P wal2json");
        await source.run(`select pg_copy_logical_replication_slot('${feed.slot}', '${feed.slot}_twin')`);
        const words = ["--raw", "-f", "out", ...options];
        const read = () => readFileSync(join(folder, "out"), "utf8");

        // No keepalive comes after this transaction's message, since the sender goes straight on to the next one.
        await source.run("insert into t values (101)");
        const end = await feed.logEnd();
        await source.run("insert into t select generate_series(1000, 21000)");
        await feed.run([...words, "-E", end]);
        const stream = feed.start(words);
        await expect.poll(read).toMatch("21000");
        await stream.kill("SIGTERM");
        await source.run("insert into t values (102)");
        const last = await feed.logEnd();
        await feed.run([...words, "-E", last]);

        const theirs = ["-d", source.url(), "-S", `${feed.slot}_twin`, "--start", "-f", "-", "-E", last, ...options];
        expect(read() === execFileSync(DEBIAN.pgRecvlogical, theirs, { encoding: "utf8", maxBuffer: Infinity })).toBe(
          true,
        );
      },
    );

  test("an update that a row filter turns into an insert comes without its unchanged value", async () => {
    const feed = new Feed(
      await moveOf({
        setup: `create table t (id int primary key, body text); alter table t alter body set storage external;
                insert into t values (1, repeat('x', 9000)); create publication some_rows for table t where (id > 5)`,
      }),
    );
    const option = ["-o", "publication_names=some_rows"];
    await feed.run(["--create-slot", ...option]);
    await feed.move.source.run("update t set id = 6", "delete from t");
    expect((await feed.drain(...option)).map(({ op, after }) => [op, after])).toEqual([
      ["c", { id: 6 }],
      ["d", null],
    ]);
  });
});

describe.runIf(isInstalled(17))("on a standby", () => {
  const moveOf = useServers({ versions: [17, 17] });

  test("a slot is made, read and dropped", async () => {
    const move = await moveOf({
      setup: "create table t (id int primary key); create publication everything for table t",
    });
    const server = await startServer(17);
    onTestFinished(() => server.remove());
    await server.crash();
    rmSync(server.data, { recursive: true });
    const backup = ["-d", move.source.url(), "-D", server.data, "-R", "-c", "fast", "--no-sync"];
    execFileSync(join(server.programs, "pg_basebackup"), backup, { ...serverAccount(), cwd: server.folder });
    const settings = `port = ${server.port}\nunix_socket_directories = '${server.folder}'\nhot_standby_feedback = on\n`;
    appendFileSync(join(server.data, "postgresql.conf"), settings);
    await server.start();
    const standby = new Database(server, move.source.name);
    move.env.RCDML_SOURCE = standby.url();

    const feed = new Feed(move);
    const option = ["-o", "publication_names=everything"];
    await feed.fails("--create-slot", 3, "is a standby", "publication_names");
    const creating = feed.start(["--create-slot", ...option]);
    await expect
      .poll(async () => (await move.source.run("select pg_log_standby_snapshot()")) && creating.running)
      .toBe(false);
    expect((await creating.ended).code).toBe(0);
    await move.source.run("insert into t values (1)");
    expect(await feed.drain(...option)).toMatchObject([{ op: "c", after: { id: 1 } }]);
    await feed.run("--drop-slot");
    expect(await standby.count("pg_replication_slots")).toBe(0);
  });
});
