import { expect, test } from "vitest";
import { backUp } from "../../support/backup.js";
import { type Group, groupOf } from "../../support/group.js";
import { useServers } from "../../support/move.js";
import { Proxy } from "../../support/proxy.js";
import { SEED } from "../../support/sample.js";

const { servers } = useServers();
const SETUP = "create table item (id serial primary key, name text)";
const WRITE = "insert into item (name) values ('late')";
/** So that the freeze has changes to merge. It ends at the first refusal. */
const KEEP_WRITING = `do $$ begin loop ${WRITE}; commit; perform pg_sleep(0.01); end loop; end $$`;
/** `STRIKES=all` kills at each. Otherwise it is those of the seal, and a sample of the others. */
const EVERY = process.env.STRIKES === "all" ? 1 : 32;
const SIDES = { run: ["source", "target"], rollback: ["target", "source"] } as const;
const SEAL = "rcdml.seal(";

type Command = keyof typeof SIDES;

/** The `nth` request with that text, on the connections to one database for one purpose. So it is found again whatever overlaps. */
interface RoundTrip {
  line: string;
  text: string;
  nth: number;
}

/** Without what differs from one run to the next. */
function wordsOf(request: string) {
  return request.replace(/rcdml_[\da-f]{16}|\d+/g, "").replace(/\s+/g, " ");
}

/** Returns the round trips from the freeze on. The request at which it is killed is still carried out. */
async function cutOver(group: Group, proxies: Record<string, Proxy>, command: Command, strike?: RoundTrip) {
  group.setPlan({ downtime: { max: strike ? "2s" : "1m" } });
  void group.writes(SIDES[command][0], KEEP_WRITING);
  const cutover = group.start(`${command} --yes --no-verify`);
  const [trips, sent]: [RoundTrip[], { line: string; words: string }[]] = [[], []];
  const countOf = (line: string, text: string) =>
    sent.filter((each) => each.line === line && each.words.includes(text)).length;
  let struck = false;
  for (const [side, proxy] of Object.entries(proxies))
    proxy.screen = (bytes, purpose, isTurn, database) => {
      if (struck) return false;
      const [request, line] = [bytes.toString("latin1", 5), `${side}/${database}/${purpose}`];
      if (sent.length === 0 && !request.includes("setval('rcdml.deadline', 1")) return true;
      // The progress display and the slot's reader speak by the clock.
      if (purpose === "monitor" || purpose === "slot") return true;
      sent.push({ line, words: wordsOf(request) });
      // A goodbye has no text, and gets no answer.
      const text = wordsOf(request.split("\0").find(Boolean) ?? "").slice(0, 100);
      if (text && isTurn) trips.push({ line, text, nth: countOf(line, text) });
      if (strike && countOf(strike.line, strike.text) === strike.nth) struck = cutover.child.kill("SIGKILL");
      return true;
    };
  const { error } = await cutover.ended;
  for (const proxy of Object.values(proxies)) proxy.screen = () => true;
  const hasExpired = cutover.stderr.includes('"code":"freeze-expired"');
  if (!hasExpired) expect(error).toBe("");
  return { trips, struck };
}

/** Finishes the move too. Says whether the kill had left the databases sealed. */
async function expectAllOrNone(group: Group, command: Command) {
  const [from, to] = SIDES[command];
  const [taken, refused] = [Array(3).fill("ok"), Array(3).fill("25006")];
  // Only once the deadline has passed does a refusal mean a seal.
  const isOver = "select last_value > 2 ^ 52 or last_value < extract(epoch from now()) * 1000 from rcdml.deadline";
  for (const member of group.members) await expect.poll(() => member[from].value(isOver)).toBe(true);
  const outcomes = await group.writes(from, WRITE);
  expect([taken, refused]).toContainEqual(outcomes);

  group.setPlan({ downtime: { max: "1m" } });
  await group.rcdml(`${command} --yes`);
  await group.expectEqual();
  expect([await group.writes(from, WRITE), await group.writes(to, WRITE)]).toEqual([refused, taken]);
  expect(await group[from].count("pg_replication_slots where slot_type = 'physical'")).toBe(0);
  await group.rcdml("cleanup --yes");
  return outcomes[0] !== "ok";
}

test.each(["run", "rollback"] as const)(
  "%s, killed at any round trip, leaves every database sealed or none",
  async (command) => {
    const group = await groupOf(servers, 3, { setup: SETUP, plan: { rollback: true } });
    await group.rcdml("prepare", command === "run" ? "run --until bulk-copy" : "run --yes");
    const proxies = { source: await Proxy.before(group.source), target: await Proxy.before(group.target) };
    Object.assign(group.env, { RCDML_SOURCE: proxies.source.url, RCDML_TARGET: proxies.target.url });
    // Far quicker than moving another group for each trial.
    const backups = await Promise.all([group.source, group.target].map(backUp));

    const { trips } = await cutOver(group, proxies, command);
    const chosen = trips.filter(({ text }, at) => at === 0 || text.includes(SEAL) || (at + SEED) % EVERY === 0);
    const ends = new Set<string>();
    for (const trip of chosen) {
      const name = `${command} ${trip.line} ${trip.nth}: ${trip.text}`;
      // On a busy machine the freeze may expire first, and a request that polls may not be repeated.
      for (let tries = 0, struck = false; tries < 3 && !struck; tries++) {
        await Promise.all(backups.map((restore) => restore()));
        ({ struck } = await cutOver(group, proxies, command, trip));
        const sealed = await expectAllOrNone(group, command).catch((cause: unknown) => {
          throw new Error(`After a kill at ${name}`, { cause });
        });
        const end = !struck ? "missed" : sealed ? "sealed" : "open";
        if (struck) ends.add(end);
        if (EVERY === 1) process.stdout.write(`${end}: ${name}\n`);
      }
    }
    expect([...ends]).toEqual(["open", "sealed"]);
  },
  EVERY === 1 ? 0 : 400_000,
);
