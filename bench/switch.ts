import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { SwitchingPool } from "../src/features/pool/pool.js";
import { Bouncer } from "../test/support/bouncer.js";
import { pgbench } from "./data.js";
import { Rig, sql } from "./rig.js";
import { Figures, printTable } from "./table.js";

/** Each client rests for so many milliseconds between two writes. */
const [CLIENTS, REST, ACCOUNTS] = [4, 8, 100_000];
const WRITE = `
  with paid as (update pgbench_accounts set abalance = abalance + 1 where aid = $1 returning aid)
  insert into pgbench_history (aid, delta, mtime) select aid, 1, now() from paid`;

/** When a write was first sent, and when it was acknowledged, in milliseconds since 1970. */
type Write = [sent: number, acknowledged: number];

interface Way {
  /** The plan's `switch`. */
  traffic: object;
  /** Writes until the signal. Any error that it does not expect ends the benchmark. */
  client(index: number, writes: Write[], signal: AbortSignal): Promise<void>;
  close(): Promise<unknown>;
}

async function keepWriting(send: (values: number[]) => Promise<unknown>, writes: Write[], signal: AbortSignal) {
  const now = () => performance.timeOrigin + performance.now();
  for (; !signal.aborted; await sleep(REST)) {
    const sent = now();
    await send([randomInt(1, ACCOUNTS + 1)]);
    writes.push([sent, now()]);
  }
}

async function throughPool(rig: Rig): Promise<Way> {
  const pool = new SwitchingPool({ source: rig.from, target: rig.target.url("app") });
  return {
    traffic: {},
    client: (_, writes, signal) => keepWriting((values) => pool.query(WRITE, values), writes, signal),
    close: () => pool.end(),
  };
}

/** `pg` takes no list of hosts, so these clients are psycopg's. */
async function throughHosts({ source, target }: Rig): Promise<Way> {
  const url = `postgres://postgres@127.0.0.1:${source.port},127.0.0.1:${target.port}/app?target_session_attrs=read-write`;
  const words = [fileURLToPath(new URL("hosts-client.py", import.meta.url)), url, WRITE, `${ACCOUNTS}`, `${REST}`];
  const client = async (_: number, writes: Write[], signal: AbortSignal) => {
    const child = spawn("/usr/bin/python3", words, { stdio: ["pipe", "pipe", "inherit"] });
    createInterface(child.stdout).on("line", (line) => writes.push(line.split(" ").map(Number) as Write));
    signal.addEventListener("abort", () => child.stdin.end());
    if ((await once(child, "close"))[0] !== 0) throw new Error("The client has failed. Is python3-psycopg installed?");
  };
  return { client, traffic: { hosts: true }, close: async () => undefined };
}

async function throughPoolers(rig: Rig, count: number): Promise<Way> {
  const bouncers: Bouncer[] = [];
  while (bouncers.length < count) bouncers.push(await Bouncer.start(rig.source.port, "app"));
  const client = async (index: number, writes: Write[], signal: AbortSignal) => {
    const session = await bouncers[index % count]!.session();
    await keepWriting((values) => session.query(WRITE, values), writes, signal).finally(() => session.end());
  };
  return {
    client,
    traffic: { pgbouncer: bouncers.map(({ plan }) => plan) },
    close: () => Promise.all(bouncers.map((bouncer) => bouncer.remove())),
  };
}

const WAYS: Record<string, (rig: Rig) => Promise<Way>> = {
  SwitchingPool: throughPool,
  "switch.hosts": throughHosts,
  "one PgBouncer": (rig) => throughPoolers(rig, 1),
  "two PgBouncers": (rig) => throughPoolers(rig, 2),
};

async function measure(rig: Rig, way: Way, add: (column: string, value: number) => void) {
  const to = await rig.emptyTarget();
  const plan = `rollback: true\nswitch: ${JSON.stringify(way.traffic)}`;
  await sql(rig.from, "truncate pgbench_history");
  await rig.rcdml("run --until bulk-copy", to, plan);

  const [writes, stop] = [[] as Write[], new AbortController()];
  const load = Promise.all(Array.from({ length: CLIENTS }, (_, index) => way.client(index, writes, stop.signal)));
  const served = async () => {
    for (const enough = writes.length + 50 * CLIENTS; writes.length < enough;) await Promise.race([load, sleep(10)]);
  };
  try {
    await served();
    for (const command of ["run", "rollback"]) {
      const { log } = await rig.rcdml(`${command} --yes`, to, plan);
      await served();
      const from = Date.parse(log.find(({ step }) => step === "downtime.pause" || step === "downtime.freeze")!.time);
      add(command, Math.max(...writes.filter(([, end]) => end >= from).map(([sent, end]) => end - sent)));
    }
  } finally {
    stop.abort();
    await load;
  }
  const [[rows]] = (await sql(rig.from, "select count(*)::int from pgbench_history")) as [[number]];
  if (rows !== writes.length) throw new Error(`${writes.length} writes were acknowledged, and ${rows} are there.`);
  await rig.rcdml("cleanup --unseal --yes", to, plan);
}

export async function benchSwitch(runs: number, wanted: (name: string) => boolean) {
  const names = Object.keys(WAYS).filter((name) => wanted(`switch ${name}`));
  if (names.length === 0) return;
  const figures = new Figures();
  await Rig.use(async (rig) => {
    await pgbench(1)(rig, 1);
    for (let run = 0; run < runs; run++) {
      for (const name of names) {
        const way = await WAYS[name]!(rig);
        await measure(rig, way, (column, value) => figures.add(`${name} ${column}`, value)).finally(way.close);
      }
    }
  });
  const base = "one PgBouncer";
  printTable(
    `The longest that one of ${CLIENTS} clients waited for a write, in ms`,
    ["way", "Go Live", "rollback", `Go Live ÷ ${base}`],
    names.map((name) => [
      name,
      figures.spread(`${name} run`, 0),
      figures.spread(`${name} rollback`, 0),
      names.includes(base) ? figures.ratio(`${name} run`, `${base} run`) : "",
    ]),
  );
}
