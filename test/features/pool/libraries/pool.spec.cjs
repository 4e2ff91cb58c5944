/* global test, expect, afterAll, jest, process */
const { PrismaPg } = require("@prisma/adapter-pg");
const knex = require("knex");
const pg = require("pg");
const Cursor = require("pg-cursor");
const { SwitchingPool } = require("rcdml/pg");

const pool = new SwitchingPool({ source: process.env.SOURCE, target: process.env.TARGET, max: 1 });
afterAll(() => pool.end());

test("it is a pg.Pool", async () => {
  expect(pool).toBeInstanceOf(pg.Pool);
  expect((await pool.query("select 1 as one")).rows).toEqual([{ one: 1 }]);
});

test("a cursor is read, one that is closed unread frees its connection, and Knex streams", async () => {
  const client = await pool.connect();
  const cursor = client.query(new Cursor("select generate_series(1, 3) as n"));
  expect(await cursor.read(2)).toEqual([{ n: 1 }, { n: 2 }]);
  await cursor.close();
  await client.query(new Cursor("select 1")).close();
  expect((await client.query("select 2 as n")).rows).toEqual([{ n: 2 }]);
  client.release();
  const stream = knex({ client: "pg", connectionPool: pool }).raw("select generate_series(1, 2) as n").stream();
  expect(await stream.toArray()).toEqual([{ n: 1 }, { n: 2 }]);
});

test("Prisma with another copy of pg fails, and does not use the default database", async () => {
  let other;
  jest.isolateModules(() => (other = require("rcdml/pg")));
  const foreign = new other.SwitchingPool({ source: process.env.SOURCE, target: process.env.TARGET });
  const adapter = await new PrismaPg(foreign).connect();
  await expect(adapter.queryRaw({ sql: "select 1", args: [], argTypes: [] })).rejects.toThrow("npm ls pg");
  await foreign.end();
});
