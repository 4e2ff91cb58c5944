import { expect, test } from "vitest";
import type { RunningCommand } from "../support/command.js";
import { type Move, useServers } from "../support/move.js";

const moveOf = useServers({ settings: { max_connections: 40 } });

const scene = (user: string) => ({
  user,
  roles: `create role ${user} login replication; grant set on parameter session_replication_role to ${user}`,
  setup:
    "create table t (id int primary key, v text); insert into t select n, repeat('x', 86) from generate_series(1, 20000) n",
  plan: { chunk: "32kB", throttle: { rate: "1MB/s" } },
});

const OURS = "pg_stat_activity where datname = current_database() and application_name like 'rcdml %'";
const workers = ({ source }: Move) => source.count(`${OURS} and application_name like 'rcdml worker %'`);

/** The most connections that were on the source at once, until the command had succeeded. */
async function peakOf({ source }: Move, command: RunningCommand, side = source) {
  const observer = await side.session();
  let peak = 0;
  while (command.running)
    peak = Math.max(peak, (await observer.query(`select count(*)::int, pg_sleep(0.02) from ${OURS}`)).rows[0].count);
  await observer.end();
  const { code, said } = await command.ended;
  expect(code, said).toBe(0);
  return { peak, said };
}

test("too many jobs leave the application room to log in, under each kind of limit", async () => {
  const move = await moveOf(scene("modest"));
  await move.rcdml("replicate");
  // 37 connections are not reserved. A backend that is on its way out may still be counted.
  const copy = await peakOf(move, move.start("bulk-copy --jobs 40"));
  expect(copy.said).toMatch(/rcdml uses 1[0-2] jobs, not 40: on the source, max_connections leaves 3\d connections/);
  expect(copy.peak).toBeLessThanOrEqual(22);

  await move.target.run(`alter database ${move.target.name} connection limit 20`);
  const verify = await peakOf(move, move.start("verify --jobs 40"), move.target);
  expect(verify.said).toMatch(/uses [34] jobs, not 40: on the target, the database's connection limit leaves/);
  expect(verify.peak).toBeLessThanOrEqual(12);

  await move.source.run("alter role modest connection limit 16");
  expect((await move.rcdml("check --jobs 5")).said).toMatch(/uses 2 jobs, not 5: on the source, the role's connection/);
  await move.source.run("alter role modest connection limit 6");
  await move.fails("check", 3, "connections to spare, and even one job needs 7");
  await move.expectEqual();
});

test("workers on all hosts share the room, and leave as the application grows", async () => {
  const move = await moveOf(scene("sharing"));
  move.setPlan({ throttle: { rate: "100kB/s" } });
  await move.rcdml("replicate");
  const copy = move.start("bulk-copy");
  await expect.poll(() => workers(move)).toBe(2);
  expect((await move.rcdml("jobs 40")).said).toMatch(/uses 1[0-2] jobs, not 40/);
  await expect.poll(() => workers(move)).toBeGreaterThan(9);
  const guest = move.start("worker --jobs 40");
  await guest.logged(/rcdml uses \d+ jobs?, not 40/);

  for (let session = 0; session < 13; session++) await move.source.session("application");
  await expect.poll(() => workers(move)).toBeLessThanOrEqual(4);
  expect(await move.source.count("pg_stat_activity where datid is not null")).toBeLessThan(30);
  await Promise.all([copy.kill(), guest.kill()]);
});
