import { expect, test } from "vitest";
import { groupOf } from "../../support/group.js";
import { useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";
import { SEED } from "../../support/sample.js";

const { servers } = useServers();
const SETUP = "create table item (id serial primary key, name text)";
const WRITE = "insert into item (name) values ('late')";
/** `STRIKES=all` kills at each. Otherwise it is those of the seal, and a sample of the others. */
const EVERY = process.env.STRIKES === "all" ? 1 : 16;

/** Kills a cutover at a round trip since the freeze. The request that begins it is still carried out. */
async function trial(command: "run" | "rollback", strike: (request: string, count: number) => boolean) {
  const group = await groupOf(servers, 3, { setup: SETUP, plan: { rollback: true, downtime: { max: "2s" } } });
  const [from, to] = command === "run" ? (["source", "target"] as const) : (["target", "source"] as const);
  await group.rcdml("prepare", command === "run" ? "run --until bulk-copy" : "run --yes");
  await group.writes(from, WRITE);
  const [source, target] = await Promise.all([Proxy.before(group.source), Proxy.before(group.target)]);
  Object.assign(group.env, { RCDML_SOURCE: source.url, RCDML_TARGET: target.url });
  const cutover = group.start(`${command} --yes --no-verify`);
  let [count, struck] = [0, false];
  source.screen = target.screen = (bytes, purpose, isTurn) => {
    if (struck) return false;
    const request = bytes.toString("latin1");
    if (purpose === "main" && (count > 0 ? isTurn : request.includes("setval('rcdml.deadline', 1")))
      struck = strike(request, ++count);
    if (struck) cutover.child.kill("SIGKILL");
    return true;
  };
  await cutover.ended;
  source.screen = target.screen = () => true;

  // Only once the deadline has passed does a refusal mean a seal.
  const isOver = "select last_value > 2 ^ 52 or last_value < extract(epoch from now()) * 1000 from rcdml.deadline";
  for (const member of group.members) await expect.poll(() => member[from].value(isOver), { timeout: 9000 }).toBe(true);
  const outcomes = await group.writes(from, WRITE);
  expect(outcomes, `${command}, killed at request ${count}`).toEqual(Array(3).fill(outcomes[0]));

  await group.rcdml(`${command} --yes`);
  await group.expectEqual();
  expect([await group.writes(from, WRITE), await group.writes(to, WRITE)]).toEqual([
    Array(3).fill("25006"),
    Array(3).fill("ok"),
  ]);
  expect(await group[from].count("pg_replication_slots where slot_type = 'physical'")).toBe(0);
  await group.rcdml("cleanup --yes");
  await group.remove();
  return { struck, sealed: outcomes[0] !== "ok" };
}

test.each(["run", "rollback"] as const)(
  "%s, killed at any round trip, leaves every database sealed or none",
  async (command) => {
    for (const nth of EVERY === 1 ? [] : [1, 2]) {
      let seals = 0;
      const atSeal = (request: string) => request.includes("rcdml.seal(") && ++seals === nth;
      expect(await trial(command, atSeal)).toEqual({ struck: true, sealed: true });
    }
    const ends = new Set<boolean>();
    for (let at = 1 + (SEED % EVERY); ; at += EVERY) {
      const { struck, sealed } = await trial(command, (_, count) => count === at);
      ends.add(sealed);
      if (!struck) break;
      if (EVERY === 1) process.stdout.write(`${command} ${at}: ${sealed ? "sealed" : "open"}\n`);
    }
    expect([...ends]).toEqual([false, true]);
  },
  EVERY === 1 ? 0 : 400_000,
);
