// Writes through each library until its input has a line, and exits when that ends. It prints what was acknowledged, and errors.
import { setTimeout as sleep } from "node:timers/promises";
import { PrismaPg } from "@prisma/adapter-pg";
import { drizzle } from "drizzle-orm/node-postgres";
import { pgTable, serial, text } from "drizzle-orm/pg-core";
import { Logger, run } from "graphile-worker";
import knex from "knex";
import { Kysely, PostgresDialect, sql } from "kysely";
import pg from "pg";
import PgBoss from "pg-boss";
import { SwitchingPool } from "rcdml/pg";
import { DataSource, EntitySchema } from "typeorm";
import { PrismaClient } from "./generated/client.js";

const [source, target] = process.argv.slice(2);
const say = (line: object) => process.stdout.write(`${JSON.stringify(line)}\n`);
const complain = (error: unknown) => void say({ error: String(error) });

/** The test holds transactions here, between their BEGIN and their first write. */
const GATE = "select 1 from pg_advisory_xact_lock_shared(7)";
const INSERT = "insert into entry (token) values ($1)";

type Write = (token: string) => PromiseLike<unknown>;
interface Library {
  statement: Write;
  /** It writes the token twice, the second time with a "+". */
  transaction?: Write;
  stop: () => Promise<unknown>;
}

/** A queue's statement adds a job, whose worker writes the token. */
async function work(pool: SwitchingPool, token: string) {
  await pool.query(INSERT, [token]);
  say({ worked: token });
}

const prismaOn = (pool: SwitchingPool) =>
  new PrismaClient({ adapter: new PrismaPg(pool), transactionOptions: { maxWait: 360_000, timeout: 360_000 } });

const libraries: Record<string, (pool: SwitchingPool) => Promise<Library>> = {
  async prisma(pool) {
    const prisma = prismaOn(pool);
    return {
      statement: (token) => prisma.entry.create({ data: { token } }),
      transaction: (token) =>
        prisma.$transaction(async (tx) => {
          await tx.$queryRawUnsafe(GATE);
          await tx.entry.create({ data: { token } });
          await tx.entry.create({ data: { token: `${token}+` } });
        }),
      stop: () => prisma.$disconnect(),
    };
  },

  // Prisma sends a list from a queue of its own, and makes a transaction of it by itself.
  async "prisma-list"(pool) {
    const prisma = prismaOn(pool);
    const create = (token: string) => prisma.entry.create({ data: { token } });
    return {
      statement: (token) => prisma.$executeRaw`insert into entry (token) values (${token})`,
      transaction: (token) => prisma.$transaction([prisma.$queryRawUnsafe(GATE), create(token), create(`${token}+`)]),
      stop: () => prisma.$disconnect(),
    };
  },

  async knex(pool) {
    const db = knex({ client: "pg", connectionPool: pool });
    return {
      statement: (token) => db("entry").insert({ token }),
      transaction: (token) =>
        db.transaction(async (tx) => {
          await tx.raw(GATE);
          await tx("entry").insert({ token });
          await tx("entry").insert({ token: `${token}+` });
        }),
      stop: () => db.destroy(),
    };
  },

  async typeorm(pool) {
    const Entry = new EntitySchema<{ id: number; token: string }>({
      name: "entry",
      columns: { id: { type: Number, primary: true, generated: true }, token: { type: String } },
    });
    function Pool() {
      return pool;
    }
    const db = await new DataSource({ type: "postgres", driver: { ...pg, Pool }, entities: [Entry] }).initialize();
    return {
      statement: (token) => db.manager.insert(Entry, { token }),
      transaction: (token) =>
        db.transaction(async (tx) => {
          await tx.query(GATE);
          await tx.save(Entry, { token });
          await tx.save(Entry, { token: `${token}+` });
        }),
      stop: () => db.destroy(),
    };
  },

  async drizzle(pool) {
    const entry = pgTable("entry", { id: serial().primaryKey(), token: text().notNull() });
    const db = drizzle({ client: pool });
    return {
      statement: (token) => db.insert(entry).values({ token }),
      transaction: (token) =>
        db.transaction(async (tx) => {
          await tx.execute(GATE);
          await tx.insert(entry).values({ token });
          await tx.insert(entry).values({ token: `${token}+` });
        }),
      stop: () => db.$client.end(),
    };
  },

  async kysely(pool) {
    const db = new Kysely<{ entry: { token: string } }>({ dialect: new PostgresDialect({ pool }) });
    return {
      statement: (token) => db.insertInto("entry").values({ token }).execute(),
      transaction: (token) =>
        db.transaction().execute(async (tx) => {
          await sql.raw(GATE).execute(tx);
          for (const each of [token, `${token}+`]) await tx.insertInto("entry").values({ token: each }).execute();
        }),
      stop: () => db.destroy(),
    };
  },

  async "pg-boss"(pool) {
    const boss = new PgBoss({ db: { executeSql: (text, values) => pool.query(text, values) } });
    await boss.on("error", complain).start();
    await boss.createQueue("write");
    await boss.work<{ token: string }>("write", { batchSize: 1000, pollingIntervalSeconds: 0.5 }, async (jobs) => {
      for (const { data } of jobs) await work(pool, data.token);
    });
    return { statement: (token) => boss.send("write", { token }), stop: () => boss.stop() };
  },

  async "graphile-worker"(pool) {
    pool.on("error", () => undefined).on("connect", () => undefined);
    const runner = await run({
      pgPool: pool,
      concurrency: 2,
      // So only a notification can wake it.
      pollInterval: 3_600_000,
      noHandleSignals: true,
      logger: new Logger(() => (level, message) => (level === "error" ? complain(message) : undefined)),
      taskList: { write: (payload) => work(pool, (payload as { token: string }).token) },
    });
    return { statement: (token) => runner.addJob("write", { token }), stop: () => runner.stop() };
  },
};

let stopping = false;
const inputEnded = new Promise((resolve) => process.stdin.on("end", resolve).resume());
process.stdin.once("data", () => (stopping = true));

async function keepWriting(way: string, write: Write) {
  for (let count = 0; !stopping; count++) {
    const token = `${way} ${count}`;
    await write(token).then(
      () => say({ acknowledged: token }),
      (error) => complain(`${token}: ${error}`),
    );
    await sleep(40);
  }
  say({ stopped: way });
}

await Promise.all(
  Object.entries(libraries).map(async ([name, start]) => {
    const pool = new SwitchingPool({ source, target, max: 4 });
    const { statement, transaction, stop } = await start(pool);
    const retried = (write: Write) => (token: string) => {
      let runs = 0;
      return pool.retry(async () => {
        if (runs++ > 0) say({ repeated: name });
        await write(token);
      });
    };
    await Promise.all([
      keepWriting(`${name}:statement`, statement),
      transaction && keepWriting(`${name}:transaction`, retried(transaction)),
      inputEnded,
    ]);
    await stop();
    if (!pool.ending) await pool.end();
  }),
);
