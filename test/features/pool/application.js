// Writes in three ways, and reads, until its input ends. It prints each write that was acknowledged, and each error.
import { setTimeout as sleep } from "node:timers/promises";
import { SwitchingPool } from "rcdml/pg";

const [source, target, only] = process.argv.slice(2);
const pool = new SwitchingPool({ source, target, max: 3 });
const say = (line) => process.stdout.write(`${JSON.stringify(line)}\n`);
const INSERT = "insert into entry (token) values ($1) returning inet_server_port() as port";

const ways = {
  read: () => pool.query("select inet_server_port() as port, count(*) from entry"),
  statement: (token) => pool.query(INSERT, [token]),
  transaction: (token) =>
    pool.transaction(async (client) => {
      await client.query("select total from counter");
      await sleep(2);
      await client.query("update counter set total = total + 1");
      return client.query(INSERT, [token]);
    }),
  // As some mappers do, it asks for the key first.
  keyed: async (token) => {
    const { rows } = await pool.query("select nextval('entry_id_seq') as id");
    return pool.query("insert into entry values ($1, $2) returning inet_server_port() as port", [rows[0].id, token]);
  },
};

let stopping = false;
process.stdin.on("end", () => (stopping = true)).resume();
await Promise.all(
  (only ? [only] : Object.keys(ways)).map(async (way) => {
    for (let count = 0; !stopping; count++) {
      const token = `${way} ${process.pid} ${count}`;
      await ways[way](token).then(
        ({ rows }) => say({ way, token, port: rows[0].port }),
        (error) => say({ error: `${way}: ${error.code} ${error.message}` }),
      );
      await sleep(20);
    }
  }),
);
await pool.end();
