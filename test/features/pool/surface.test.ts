import { once } from "node:events";
import { inspect } from "node:util";
import pg from "pg";
import { expect, onTestFinished, test } from "vitest";
import { SwitchingPool } from "../../../src/features/pool/pool.js";
import { DEFAULT_WAIT } from "../../../src/features/pool/waiting-room.js";
import { planSchema } from "../../../src/plan/plan.js";
import { useServers } from "../../support/move.js";
import { slow } from "../../support/sample.js";
import { LEDGER } from "./ledger.js";

const moveOf = useServers();

type Open = (options?: pg.PoolConfig) => pg.Pool;
const called = (call: (callback: (...values: never[]) => void) => unknown) =>
  new Promise<unknown[]>((resolve) => expect(call((...values) => resolve(values))).toBeUndefined());
const rowsOf = ([error, result]: unknown[]) => [
  (error as pg.DatabaseError)?.code ?? error,
  (result as pg.QueryResult)?.rows,
];
const counts = (pool: pg.Pool) => [pool.totalCount, pool.idleCount, pool.waitingCount, pool.expiredCount];
const messageOf = (work: Promise<unknown>) => work.then(String, ({ message }) => message);

class Tagged {
  get text() {
    return "select $1::int";
  }
  get values() {
    return [4];
  }
  get rowMode() {
    return "array";
  }
}

/** Each is run on both pools, and must see the same. */
const USES: Record<string, (open: Open) => Promise<unknown>> = {
  async callbacks(open) {
    const pool = open();
    const [error, client, done] = (await called((back) => pool.connect(back))) as [unknown, pg.PoolClient, () => void];
    const answers = [await called((callback) => client.query({ text: "select 1", callback } as pg.QueryConfig))];
    for (const each of [pool, client])
      answers.push(
        await called((back) => each.query("select 2", back)),
        await called((back) => each.query("select $1::int", [3], back)),
        await called((back) => each.query(new Tagged(), back)),
        await called((back) => each.query("select 1 / 0", back)),
      );
    done();
    const [failure, none, release] = await called((back) => open({ options: "-c nonsense=1" }).connect(back));
    return [
      error,
      answers.map(rowsOf),
      String(failure),
      none,
      typeof release,
      (await called((back) => pool.end(back)))[0],
    ];
  },

  async statements(open) {
    const client = await open().connect();
    const values = [1];
    const sent = client.query(Object.freeze({ name: "twice", text: "select 2 * $1 as n", values }));
    values[0] = 5;
    const results = [await sent, await client.query({ name: "twice", values: [2] } as pg.QueryConfig)];
    const [row] = await once(client.query(new pg.Query("select 3 as n")), "row");
    const submitted = await new Promise((resolve) =>
      Reflect.apply(client.query, client, [
        new pg.Query("select 4 as n"),
        (...answer: unknown[]) => resolve(rowsOf(answer)),
      ]),
    );
    const late = await messageOf(client.query({ text: "select pg_sleep(60)", query_timeout: 1 } as pg.QueryConfig));
    client.release(true);
    const pooled = (await open().query(new pg.Query("select 5 as n"))) as unknown as pg.QueryResult;
    return [[...results, pooled].map(({ rows }) => rows), row, submitted, late];
  },

  async "values that are changed once they have been given"(open) {
    const client = await open().connect();
    const [object, bytes, date, list] = [{ a: 1 }, Buffer.from("A"), new Date(0), [[1], [2]]];
    const values = () => [object, bytes, date, list, [object, null], { toPostgres: () => object }];
    const text = "select $1::json a, $2::bytea b, $3::timestamptz c, $4::int[] d, $5::json[] e, $6::json f";
    const change = () => [object.a++, bytes[0]!++, date.setTime(date.getTime() + 1), list[0]!.fill(object.a)];
    const [first] = await Promise.all([client.query(text, values()), change()]);
    const [[second]] = await Promise.all([once(client.query(new pg.Query(text, values())), "end"), change()]);
    const unfit = await messageOf(client.query("select $1::json", [{ big: 1n }]));
    client.release(true);
    return [first.rows, second.rows, unfit];
  },

  async "a release with an error"(open) {
    const [pool, keeper] = [open({ max: 1 }), await open().connect()];
    await keeper.query("create table written (); select pg_advisory_lock(7)");
    const client = await pool.connect();
    const texts = ["begin", "select pg_advisory_xact_lock(7)", "insert into written default values", "commit"];
    const outcomes = Promise.allSettled(texts.map((text) => client.query(text)));
    const count = async (from: string) => (await keeper.query(`select from ${from}`)).rowCount;
    await expect.poll(() => count("pg_locks where objid = 7 and not granted")).toBe(1);
    client.release(new Error("too slow"));
    const { rows } = await pool.query("select 'has the slot' as it");
    await keeper.query("select pg_advisory_unlock(7)");
    const seen = [rows, (await outcomes).map(({ status }) => status), await count("written")];
    await keeper.query("drop table written");
    keeper.release();
    return seen;
  },

  async "a client's members"(open) {
    const client = await open().connect();
    client.setTypeParser(20, BigInt);
    const { rows } = await client.query("select pg_backend_pid() as pid, 1::int8 as big");
    const statuses = [client.getTransactionStatus()];
    for (const text of ["begin", "rollback"])
      statuses.push(await client.query(text).then(() => client.getTransactionStatus()));
    const seen = [
      [client instanceof pg.Client, client.host, client.port, client.user, client.database, client.ssl, statuses],
      [rows[0].big, client.getTypeParser(20), rows[0].pid === Reflect.get(client, "processID")],
      [client.escapeIdentifier('a"b'), client.escapeLiteral("a'b\\"), inspect(client, { depth: 9 }).includes("hush")],
      await messageOf(client.connect()),
      await Promise.all([once(client, "end"), client.end().then(() => messageOf(client.query("select 1")))]),
    ];
    const { release } = client;
    release();
    return seen;
  },

  async "a client's events"(open) {
    const pool = open();
    const client = await pool.connect();
    const heard: unknown[] = [];
    client.on("notice", ({ message }) => heard.push(message));
    client.on("notification", ({ channel, payload }) => heard.push(channel, payload));
    await Promise.all([
      once(client, "drain"),
      client.query("listen a; do $$ begin raise notice 'b'; end $$; notify a, 'c'"),
    ]);
    client.on("error", () => undefined).once("error", (error) => heard.push(error.code));
    const ended = new Promise((resolve) => client.once("end", resolve));
    await pool.query("select pg_terminate_backend($1)", [Reflect.get(client, "processID")]);
    await ended;
    client.release();
    return heard;
  },

  async "counters and the pool's events"(open) {
    const pool = open({ max: 1 });
    const heard: unknown[] = [counts(pool)];
    for (const event of ["connect", "acquire", "release", "remove", "error"] as const)
      pool.on(event, (...values: unknown[]) =>
        heard.push([event, ...values.map((value) => value instanceof pg.Client || String(value))]),
      );
    const first = await pool.connect();
    const waiting = pool.connect();
    await expect.poll(() => counts(pool)).toEqual([1, 0, 1, 0]);
    first.release();
    const second = await waiting;
    second.release();
    heard.push(counts(pool));
    const removed = new Promise((resolve) => pool.once("remove", resolve));
    await open().query("select pg_terminate_backend($1)", [Reflect.get(second, "processID")]);
    await removed;
    const third = await pool.connect();
    third.release(new Error("spoiled"));
    await Promise.all([once(pool, "remove"), once(third, "end")]);
    await Promise.all([new Promise((resolve) => pool.once("remove", resolve)), messageOf(pool.query("select 1 / 0"))]);
    return [...heard, counts(pool)];
  },

  async options(open) {
    const onConnect = (client: pg.ClientBase) => client.query("set timezone = 'Asia/Tokyo'");
    const pool = open({ max: 1, maxUses: 1, onConnect, connectionTimeoutMillis: 60_000 });
    const ask = async () =>
      (await pool.query("select pg_backend_pid() as pid, current_setting('timezone') as zone")).rows[0];
    const [first, second] = [await ask(), await ask()];
    const client = await pool.connect();
    pool.options.connectionTimeoutMillis = 1;
    const full = await messageOf(pool.connect());
    client.release();
    return [pool instanceof pg.Pool, pool.options, first.zone, first.pid === second.pid, full].map((each) =>
      inspect(each),
    );
  },

  async ending(open) {
    const pool = open();
    const client = await pool.connect();
    const [sent, ending] = [pool.query("select 1"), pool.end()];
    const seen: unknown[] = [(await sent).rows, (await client.query("select 2")).rows, pool.ending, pool.ended];
    client.release();
    await ending;
    return [
      seen,
      pool.ended,
      counts(pool),
      await Promise.all([pool.end(), pool.connect(), pool.query("")].map(messageOf)),
    ];
  },
};

test("code that is written for pg's pool sees the same on this one", async () => {
  const move = await moveOf();
  const [source, target] = [move.source.url("postgres:hush"), move.target.url()];
  const pools: pg.Pool[] = [];
  const keep = (pool: pg.Pool) => pools[pools.push(pool) - 1]!;
  for (const [name, use] of Object.entries(USES)) {
    const expected = await use((options) => keep(new pg.Pool({ ...options, connectionString: source })));
    expect(await use((options) => keep(new SwitchingPool({ ...options, source, target }))), name).toEqual(expected);
  }
  await Promise.all(pools.map((pool) => pool.ending || pool.end()));
});

slow(test)(
  "an idle client goes on listening across Go Live and a rollback, and one with a lock is told that it cannot",
  async () => {
    const move = await moveOf({ ...LEDGER, plan: { rollback: true } });
    const pool = new SwitchingPool({
      source: move.source.url("app"),
      target: move.target.url("app"),
      maxStaleMillis: 0,
    });
    onTestFinished(() => void pool.end());
    const [listener, locker] = [await pool.connect(), await pool.connect()];
    const heard: unknown[] = [];
    listener.on("notification", ({ channel, payload }) => heard.push(`${channel} ${payload}`));
    listener.on("error", (error) => heard.push(error)).setTypeParser(20, BigInt);
    for (const text of ['listen "A; b"; listen left_off', "unlisten left_off", "begin", "listen undone", "rollback"])
      await listener.query(text);
    await locker.query("select pg_advisory_lock(1)");
    const told = once(locker, "error");
    const notify = (payload: string) =>
      pool.query(`select add($1), pg_notify(channel, $1) from unnest('{left_off,undone,"A; b"}'::text[]) channel`, [
        payload,
      ]);

    await move.rcdml("run --yes --until merge");
    const waiting = notify("first on the target");
    const calledBack = called((back) => pool.query("select add($1)", ["called back"], back));
    await expect.poll(() => pool.waitingCount).toBe(2);
    await move.rcdml("go-live");
    await waiting;
    expect([rowsOf(await calledBack), (await told)[0].code]).toEqual([[undefined, [{ add: 1 }]], "RCDML_SESSION_LOST"]);
    expect([listener.port, pool.options.connectionString]).toEqual([move.target.server.port, move.target.url("app")]);
    locker.release();

    await move.rcdml("rollback --yes");
    await notify("back");
    await expect.poll(() => heard).toEqual(["A; b first on the target", "A; b back"]);
    expect((await listener.query("select 1::int8 as n")).rows).toEqual([{ n: 1n }]);
    listener.release();
  },
);

test("by default a write outwaits the longest freeze that a plan allows by default", () => {
  expect(DEFAULT_WAIT).toBeGreaterThan(planSchema.shape.downtime.parse(undefined).max);
});
