import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { Kysely, PostgresDialect, sql } from "kysely";
import pg from "pg";
import { from, to } from "pg-copy-streams";
import oldest from "pg-oldest";
import { expect, onTestFinished, test } from "vitest";
import { SwitchingPool, type SwitchingPoolOptions } from "../../../src/features/pool/pool.js";
import type { Database } from "../../support/database.js";
import { type Move, useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";
import { slow } from "../../support/sample.js";
import { LEDGER } from "./ledger.js";

const moveOf = useServers();
const INSERT = "insert into entry (token) values ($1)";
const PORT = "select inet_server_port() as port";

function poolOf({ source, target }: Move, options: Partial<SwitchingPoolOptions> = {}) {
  const pool = new SwitchingPool({ source: source.url("app"), target: target.url("app"), ...options });
  // It would wait for a client that a failed test still holds.
  onTestFinished(() => void pool.end().catch(() => undefined));
  return pool;
}

const kyselyOn = (pool: SwitchingPool) =>
  new Kysely<{ entry: { token: string } }>({ dialect: new PostgresDialect({ pool }) });
const tokensOn = async (side: Database) => (await side.run("select token from entry order by 1")).flat();
const outcomeOf = (work: Promise<unknown>) =>
  work.then(
    () => "ok",
    (error) => error.code ?? error.message,
  );
const blocked = (side: Database, sessions: number) =>
  expect.poll(() => side.count("pg_locks where locktype = 'advisory' and not granted")).toBe(sessions);

test("in a freeze reads go on, and writes wait in a bounded queue, for a bounded time", async () => {
  const move = await moveOf(LEDGER);
  const [pool, hasty, ending] = [
    poolOf(move, { maxWaiting: 3, max: 1 }),
    poolOf(move, { maxWaitMillis: 200 }),
    poolOf(move),
  ];
  const switches: string[] = [];
  pool.on("switch", (side) => switches.push(side));
  await move.rcdml("run --yes --until merge");

  const waiting = [
    pool.query(INSERT, ["a"]),
    pool.query("begin; insert into entry (token) values ('b; commit;'); commit"),
    pool.query("call twice('c')"),
  ];
  await expect.poll(() => pool.waitingCount).toBe(3);
  expect((await pool.query(PORT)).rows).toEqual([{ port: move.source.server.port }]);
  expect(await outcomeOf(pool.query(INSERT, ["one too many"]))).toBe("RCDML_QUEUE_FULL");
  expect(await outcomeOf(hasty.query(INSERT, ["too late"]))).toBe("RCDML_WAIT_TIMEOUT");
  expect(await outcomeOf(hasty.transaction((client) => client.query(INSERT, ["too late"])))).toBe("RCDML_WAIT_TIMEOUT");
  const ended = outcomeOf(ending.query(INSERT, ["ended"]));
  await expect.poll(() => ending.waitingCount).toBe(1);
  await ending.end();
  expect(await ended).toBe("RCDML_ENDED");

  await move.rcdml("go-live");
  await Promise.all(waiting);
  expect([await tokensOn(move.source), await tokensOn(move.target)]).toEqual([[], ["a", "b; commit;", "c", "c"]]);
  expect([pool.side, switches]).toEqual(["target", ["target"]]);
});

test("a commit whose answer is lost is not repeated, even if the source is sealed by the time that is known", async () => {
  const move = await moveOf(LEDGER);
  const proxy = await Proxy.before(move.source);
  const pool = poolOf(move, { source: proxy.url });
  await move.rcdml("run --until bulk-copy");
  const db = kyselyOn(pool);
  proxy.tamper = (bytes) => {
    if (/COMMIT|INSERT 0 2|swallowed/.test(bytes.toString("latin1"))) return Buffer.alloc(0);
    // As if the backend were ended just after its commit, before it could say that it is ready.
    return bytes.includes("INSERT 0 3") ? bytes.subarray(0, -6) : bytes;
  };
  const outcomes = [
    pool.query("insert into entry (token) values ('a'), ('b')"),
    pool.transaction((client) => client.query(INSERT, ["c"])),
    pool.query("select add('d') as swallowed"),
    pool.retry(() => db.transaction().execute((each) => each.insertInto("entry").values({ token: "e" }).execute())),
    pool.query("insert into entry (token) values ($1), ('g'), ('h')", ["f"]),
  ].map(outcomeOf);
  await expect.poll(() => tokensOn(move.source)).toEqual([..."abcdefgh"]);

  await move.rcdml("run --yes");
  await expect.poll(() => pool.side).toBe("target");
  await move.source.run("select pg_terminate_backend(pid) from pg_stat_activity where query like '%''h'')'");
  expect(await outcomes.pop()).toBe("57P01");
  proxy.cut();
  expect(await Promise.all(outcomes)).toEqual(Array(4).fill(expect.stringMatching(/terminated|not queryable/)));
  expect(await tokensOn(move.target)).toEqual([..."abcdefgh"]);
});

slow(test)(
  "what has committed in part is not run again, and what has not is: in transaction(), and under Kysely",
  async () => {
    const move = await moveOf(LEDGER);
    const pool = poolOf(move);
    const db = kyselyOn(pool);
    await move.rcdml("run --until bulk-copy");
    const gate = await move.source.session();
    await gate.query("select pg_advisory_lock(7)");
    const PASS_GATE = "select pg_advisory_xact_lock_shared(7)";
    let runs = 0;
    const outcomes = [
      pool.query("call twice('called')"),
      pool.query("/* a /* nested */ comment */ call twice('commented')"),
      pool.transaction((client) =>
        client.query("do $$ begin perform pg_advisory_xact_lock_shared(7); perform add('done'); end $$"),
      ),
      pool.transaction(async (client) => {
        await client.query(INSERT, ["committed"]);
        for (const text of ["commit", "begin", PASS_GATE]) await client.query(text);
        await client.query(INSERT, ["refused"]);
      }),
      pool.transaction(async (client) => {
        runs++;
        await client.query(PASS_GATE);
        await client.query(INSERT, ["swallowing"]).catch(() => undefined);
      }),
      pool.retry(() =>
        db.transaction().execute(async (transaction) => {
          await sql.raw(PASS_GATE).execute(transaction);
          await transaction.insertInto("entry").values({ token: "Kysely's transaction" }).execute();
        }),
      ),
    ].map(outcomeOf);
    await blocked(move.source, 6);

    await move.rcdml("run --yes --until merge");
    await gate.end();
    outcomes.push(outcomeOf(db.insertInto("entry").values({ token: "Kysely's statement" }).execute()));
    await expect.poll(() => pool.waitingCount).toBe(4);
    await move.rcdml("go-live");
    expect(await Promise.all(outcomes)).toEqual(["25006", "25006", "ok", "25006", "ok", "ok", "ok"]);
    expect(runs).toBe(2);
    expect(await db.selectFrom("entry").select("token").orderBy("token").execute()).toEqual(
      ["Kysely's statement", "Kysely's transaction", "called", "commented", "committed", "done", "swallowing"].map(
        (token) => ({ token }),
      ),
    );
  },
);

slow(test)(
  "a session follows with its settings, one with a lock does not, and no key is drawn on the sealed source",
  async () => {
    const move = await moveOf(LEDGER);
    const pool = poolOf(move, { maxStaleMillis: 0 });
    const [tenant, locker] = [await pool.connect(), await pool.connect()];
    await tenant.query("set search_path = tenant");
    await locker.query("select pg_advisory_lock(1)");
    await move.rcdml("run --yes --until merge");
    const waiting = [tenant.query(INSERT, ["the tenant's"]), pool.query("select nextval('entry_id_seq')")];
    await expect.poll(() => pool.waitingCount).toBe(2);
    expect(await outcomeOf(locker.query(INSERT, ["locked"]))).toBe("25006");

    await move.rcdml("go-live");
    await Promise.all(waiting);
    expect(await outcomeOf(locker.query(PORT))).toBe("RCDML_SESSION_LOST");
    expect([await tokensOn(move.target), await move.target.count("tenant.entry")]).toEqual([[], 1]);
    const drawn = "select is_called from entry_id_seq";
    expect([await move.source.value(drawn), await move.target.value(drawn)]).toEqual([false, true]);
    [tenant, locker].forEach((client) => client.release());
  },
);

slow(test)(
  "a function cannot swallow the freeze, every form of nextval waits, and nothing of another session or side is given",
  async () => {
    const move = await moveOf(LEDGER);
    const pool = poolOf(move, { maxStaleMillis: 0 });
    const [parent, reader, discarder] = [await pool.connect(), await pool.connect(), await pool.connect()];
    await parent.query(INSERT, ["parent"]);
    for (const text of ["set timezone = 'Asia/Tokyo'", "discard all"]) await discarder.query(text);
    await move.rcdml("run --yes --until merge");
    const draws = ["values (nextval($1))", "with k as (select nextval($1)) table k", '(select "nextval"($1))'];
    const waiting = draws.map((text) => pool.query(text, ["entry_id_seq"]));
    const swallowing = pool.query("select quietly('waited')");
    await expect.poll(() => pool.waitingCount).toBe(4);
    // Any other role's functions see what they always did.
    expect(await move.source.value("select quietly('dropped')")).toBe(0);

    await move.rcdml("go-live");
    await Promise.all(waiting);
    expect([(await swallowing).rows, await tokensOn(move.target)]).toEqual([[{ quietly: 1 }], ["parent", "waited"]]);
    expect(await outcomeOf(parent.query("select lastval()"))).toBe("55000");
    expect(await text(reader.query(to(`copy (${PORT}) to stdout`)))).toBe(`${move.target.server.port}\n`);
    expect((await discarder.query("show timezone")).rows).not.toEqual([{ TimeZone: "Asia/Tokyo" }]);
    for (const client of [parent, reader, discarder]) client.release();
  },
);

test("it works on the oldest pg that it admits, and a BEGIN that is sent to the pool itself is an error", async () => {
  const move = await moveOf(LEDGER);
  const pool = poolOf(move, { Client: oldest.Client });
  expect(await outcomeOf(pool.query("begin"))).toMatch("left a transaction open");
  await move.rcdml("run --yes --until merge");
  const writing = pool.transaction((client) => client.query(INSERT, ["old"]));
  await expect.poll(() => pool.waitingCount).toBe(1);
  await move.rcdml("go-live");
  await writing;
  expect(await tokensOn(move.target)).toEqual(["old"]);
});

slow(test)("a key that was drawn on the source after its seal is not handed out", async () => {
  // It holds a statement up on its way, and looks like no more than a count.
  const gate =
    "create function generate_series(text) returns void language sql as 'select pg_advisory_xact_lock_shared(7)'";
  const move = await moveOf({ ...LEDGER, setup: `${LEDGER.setup}; ${gate}` });
  const pool = poolOf(move);
  const keeper = await move.source.session();
  await keeper.query("select pg_advisory_lock(7)");
  const DRAW = "select nextval('entry_id_seq')::int as key from generate_series('gate')";
  const drawing = Promise.all([pool.query(DRAW), pool.transaction((client) => client.query(DRAW))]);
  await blocked(move.source, 2);
  await move.rcdml("run --yes");
  await pool.query(INSERT, ["has the first key"]);
  await keeper.end();
  expect((await drawing).map(({ rows }) => rows[0].key).sort()).toEqual([2, 3]);
});

slow(test)("a read or a transaction whose session switch.hosts ends goes on at the target", async () => {
  const move = await moveOf({ ...LEDGER, plan: { switch: { hosts: true } } });
  const pool = poolOf(move);
  const slowOnSource = `${PORT}, pg_sleep(600 * (inet_server_port() = ${move.source.server.port})::int)`;
  await move.rcdml("run --until bulk-copy");
  const reads = Promise.all([pool.query(slowOnSource), pool.transaction((client) => client.query(slowOnSource))]);
  await expect.poll(() => move.source.count("pg_stat_activity where wait_event = 'PgSleep'")).toBe(2);
  await move.rcdml("run --yes");
  expect((await reads).map(({ rows }) => rows[0].port)).toEqual(Array(2).fill(move.target.server.port));
});

test("with no migration, and no target yet, it fails and recovers as pg's pool does", async () => {
  const move = await moveOf(LEDGER);
  const pool = poolOf(move, { max: 1, target: move.target.server.url("absent") });
  for (let round = 0; round < 20; round++) {
    expect(await outcomeOf(pool.query("begin; select 1 / 0; commit"))).toBe("22012");
    expect(await outcomeOf(pool.query("select 1"))).toBe("ok");
  }
  const swallowing = pool.transaction((client) => client.query("select 1 / 0").catch(() => undefined));
  expect(await outcomeOf(swallowing)).toMatch("rolled back");

  // A session that is lost is not replaced behind its holder's back.
  const client = await pool.connect();
  expect(await outcomeOf(client.query("select pg_terminate_backend(pg_backend_pid())"))).toBe("57P01");
  expect(await outcomeOf(client.query("select 1"))).toMatch("not queryable");
  client.release();
  expect(await outcomeOf(pool.query("select 1"))).toBe("ok");

  // With the source down, a target that is not live is not taken for it.
  const lost = poolOf(move, { source: move.source.server.url("absent") });
  expect(await outcomeOf(lost.query("select 1"))).toBe("3D000");
  for (const bad of [{ target: "" }, { maxWaiting: -1 }, { sampleReads: 2 }, { connectionString: "postgres://" }])
    expect(() => poolOf(move, bad)).toThrow(Object.keys(bad)[0]);
});

slow(test)("sampled reads try the target only while it is in sync, write nothing there, and fall back", async () => {
  const move = await moveOf(LEDGER);
  let chosen = true;
  const pool = poolOf(move, { sampleReads: () => chosen });
  const errors: string[] = [];
  pool.on("sample", ({ error }) => error && errors.push(error.message));
  const [source, target] = [move.source.server.port, move.target.server.port];
  const port = async (from = "") => (await pool.query(PORT + from)).rows[0].port;
  await move.rcdml("replicate");
  expect(await port()).toBe(source);

  await move.rcdml("bulk-copy");
  const follower = move.start("merge --follow");
  // However seldom it reads.
  await expect.poll(port, { interval: 2500 }).toBe(target);
  expect((await pool.transaction((client) => client.query(PORT))).rows[0].port).toBe(source);
  await expect.poll(async () => [await port(", add('a')"), errors.length > 0]).toEqual([source, true]);
  expect(errors).toEqual(["cannot execute INSERT in a read-only transaction"]);
  chosen = false;
  expect(await port()).toBe(source);
  chosen = true;

  await follower.kill("SIGINT");
  await expect.poll(port).toBe(source);
  await move.finish({ schemas: false });
});

slow(test)("a later migration of the target does not send it back to a source that was unsealed", async () => {
  const move = await moveOf(LEDGER);
  const pool = poolOf(move, { maxWaitMillis: 300 });
  await pool.query(INSERT, ["first"]);
  await move.rcdml("run --yes", "cleanup --unseal --yes");
  const next = await moveOf(LEDGER);
  await next.rcdml(`run --yes --source ${move.target.url("mover")}`);
  expect(await outcomeOf(pool.query(INSERT, ["second"]))).toBe("RCDML_WAIT_TIMEOUT");
  expect(await tokensOn(move.source)).toEqual(["first"]);
});

slow(test)("a pool whose target is another database warns of that early, and sends nothing there", async () => {
  const [move, other] = [await moveOf(LEDGER), await moveOf(LEDGER)];
  const pool = poolOf(move, { target: other.source.url("app") });
  const warnings: string[] = [];
  const hear = ({ message }: Error) => warnings.push(message);
  process.on("warning", hear);
  onTestFinished(() => void process.off("warning", hear));
  await move.rcdml("run --until bulk-copy");
  await expect.poll(() => warnings).toContainEqual(expect.stringContaining("target is not the database"));
  const swapped = poolOf(move, { source: move.target.url("app"), target: move.source.url("app") });
  expect(await outcomeOf(swapped.query(INSERT, ["into the copy"]))).toBe("RCDML_WRONG_TARGET");

  await move.rcdml("run --yes --until merge");
  const waiting = outcomeOf(pool.query(INSERT, ["waiting"]));
  await expect.poll(() => pool.waitingCount).toBe(1);
  await move.rcdml("go-live");
  const late = poolOf(move, { target: other.source.url("app") });
  const outcomes = [await waiting, await outcomeOf(late.query(PORT))];
  await move.rcdml("cleanup --yes");
  outcomes.push(await outcomeOf(pool.query(INSERT, ["after cleanup"])));
  expect(outcomes).toEqual(Array(3).fill("RCDML_WRONG_TARGET"));
  expect(await tokensOn(other.source)).toEqual([]);
});

slow(test)(
  "code written for pg's pool: a BEGIN waits, a commit that was none is an error, and its listener hears of each connection",
  async () => {
    const move = await moveOf(LEDGER);
    const pool = poolOf(move).on("connect", (client) => void client.query("set timezone = 'Asia/Tokyo'"));
    await move.rcdml("run --until bulk-copy");
    const [early, late] = [await pool.connect(), await pool.connect()];
    await early.query("begin");

    await move.rcdml("run --yes --until merge");
    await early.query(INSERT, ["caught"]).catch(() => undefined);
    expect(await outcomeOf(early.query("commit"))).toBe("25006");
    const writing = Promise.all([late.query("begin"), late.query(INSERT, ["b"]), late.query("commit")]);
    await expect.poll(() => pool.waitingCount).toBe(1);
    await move.rcdml("go-live");
    await writing;
    expect((await late.query("show timezone")).rows).toEqual([{ TimeZone: "Asia/Tokyo" }]);
    expect(await tokensOn(move.target)).toEqual(["b"]);
    for (const client of [early, late]) client.release();
  },
);

slow(test)(
  "a query object takes its turn and waits like a statement, and a refused stream's transaction is run again",
  async () => {
    const move = await moveOf(LEDGER);
    const pool = poolOf(move);
    const [undoing, drawing, copying] = [await pool.connect(), await pool.connect(), await pool.connect()];
    const copy = (client: pg.PoolClient, token: string) =>
      pipeline([`${token}\n`], client.query(from("copy entry (token) from stdin")));
    const streamed = (text: string) => new pg.Query(text).on("row", () => undefined);
    await move.rcdml("run --yes --until merge");
    const waiting = [
      once(undoing.query(streamed("begin")), "end"),
      undoing.query(INSERT, ["rolled back"]),
      undoing.query("rollback"),
      once(drawing.query(streamed("select nextval('entry_id_seq')")), "end"),
      pool.query(new pg.Query("select nextval('entry_id_seq')")),
      pool.query(new pg.Query(INSERT, ["object"])),
      pool.transaction((client) => copy(client, "copied")),
      pool.transaction((client) => copy(client, "swallowed").catch(() => undefined)),
      pool.retry(() => copy(copying, "retried")),
    ];
    await expect.poll(() => pool.waitingCount).toBe(7);
    await move.rcdml("go-live");
    await Promise.all(waiting);
    expect(await tokensOn(move.target)).toEqual(["copied", "object", "retried", "swallowed"]);
    expect(await move.source.value("select is_called from entry_id_seq")).toBe(false);
    for (const client of [undoing, drawing, copying]) client.release();
  },
);

test("in a freeze, a client that is closed gives up its work, and any text that begins a transaction waits", async () => {
  const move = await moveOf(LEDGER);
  const pool = poolOf(move);
  const [released, ended, local] = [await pool.connect(), await pool.connect(), await pool.connect()];
  await move.rcdml("run --yes --until merge");
  const givenUp = [released, ended, released].map((client) => outcomeOf(client.query(INSERT, ["given up"])));
  await expect.poll(() => pool.waitingCount).toBe(2);
  released.release(true);
  await ended.end();
  expect([await Promise.all(givenUp), pool.waitingCount]).toEqual([Array(3).fill(expect.stringMatching("closed")), 0]);
  expect(await outcomeOf(released.query(PORT))).toMatch("has been released");
  expect((await once(released.query(new pg.Query(PORT)), "error"))[0].message).toMatch("has been released");

  for (const text of ["begin; select 1; commit", "begin; set transaction read only", "commit"]) await local.query(text);
  const texts = ["begin; set local work_mem = '5MB'", "select add('local')", "commit"];
  const waiting = texts.map((text) => local.query(text));
  const gathering = pool.retry(async () => {
    const client = await pool.connect();
    await client.query("begin read only; set transaction read write");
    await Promise.any([client.query(INSERT, ["gathered"])])
      .then(() => client.query("commit"))
      .finally(() => client.release());
  });
  await expect.poll(() => pool.waitingCount).toBe(2);
  await move.rcdml("go-live");
  await Promise.all([...waiting, gathering]);
  expect(await tokensOn(move.target)).toEqual(["gathered", "local"]);
  for (const client of [released, ended, local]) client.release();
});

test("a client follows once it has given up what it held, and retry gives up on one that cannot", async () => {
  const move = await moveOf(LEDGER);
  const pool = poolOf(move, { max: 20, maxStaleMillis: 0 });
  const after = async (...texts: string[]) => {
    const client = await pool.connect();
    onTestFinished(() => client.release(true));
    for (const text of texts) await client.query(text);
    return client;
  };
  const [free, tied]: [pg.PoolClient[], pg.PoolClient[]] = [[], []];
  for (const [take, giveUp] of [
    ["select pg_advisory_lock_shared(1)", "select pg_advisory_unlock_shared(1)"],
    ["create temp table kept ()", "drop table kept"],
    ["prepare kept as select", "deallocate kept"],
    ["declare kept cursor with hold for select", "close kept"],
  ] as const) {
    free.push(await after(take, giveUp));
    tied.push(await after(take));
  }
  free.push(await after("begin", "set my.tenant = 1", "rollback", "begin", "commit"));
  tied.push(await after("begin", "set my.tenant = 1", "commit", "begin", "rollback"));
  await move.rcdml("run --yes --until merge");
  const waiting = free[0]!.query(INSERT, ["unlocked"]);
  await expect.poll(() => pool.waitingCount).toBe(1);
  await move.rcdml("go-live");
  await waiting;
  for (const client of free) expect((await client.query(PORT)).rows).toEqual([{ port: move.target.server.port }]);
  for (const client of tied)
    await expect(pool.retry(() => client.query(PORT))).rejects.toThrow(/could not go with it.*was written\.$/);
});

test("connectionTimeoutMillis holds for the first look at the two sides too", async () => {
  const silent = createServer((socket) => socket.resume()).listen(0, "127.0.0.1");
  onTestFinished(() => void silent.close());
  await once(silent, "listening");
  const side = { host: "127.0.0.1", port: (silent.address() as AddressInfo).port };
  const pool = new SwitchingPool({ source: side, target: side, connectionTimeoutMillis: 50 });
  const patient = new pg.Pool({ ...side, connectionTimeoutMillis: 4000 });
  const outcomes = [outcomeOf(pool.query("select 1")), outcomeOf(patient.query("select 1")).then(() => "too late")];
  expect(await Promise.race(outcomes)).toMatch("timeout");
  await pool.end();
});

test("a connection that is ended as it logs in is replaced, also when both come in one packet", async () => {
  const move = await moveOf(LEDGER);
  const proxy = await Proxy.before(move.source);
  const pool = poolOf(move, { source: proxy.url });
  // The first login is that of the pool's own look at the source.
  let [logins, welcome]: [number, Buffer] = [0, Buffer.of()];
  proxy.tamper = (bytes) => {
    if (bytes.includes("57P01")) return Buffer.concat([welcome, bytes]);
    const key = bytes.indexOf("K\0\0\0\x0c");
    if (key < 0 || ++logins !== 2) return bytes;
    welcome = bytes;
    void move.source.run(`select pg_terminate_backend(${bytes.readInt32BE(key + 5)})`);
    return Buffer.of();
  };
  expect(await outcomeOf(pool.query(INSERT, ["once"]))).toBe("ok");
  expect([logins, await tokensOn(move.source)]).toEqual([3, ["once"]]);
});
