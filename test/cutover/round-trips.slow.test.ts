import { appendFileSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { findProgram, needing } from "../support/tools.js";
import { type Case, casesAt, choose, placeOf } from "./cases.js";
import { Lane } from "./lane.js";
import { DIRECTIONS, Trial } from "./trial.js";
import { WAY_NAMES, type WayName } from "./ways.js";

const { STRIKES = "3", LANES = "8", LIST, PASSED } = process.env;

const print = (line: string) => process.stdout.write(`${line}\n`);

/** Counts the round trips of a cutover and a rollback that nothing strikes. */
async function discover(lane: Lane, way: WayName) {
  const cases: Case[] = [];
  for (const direction of DIRECTIONS) {
    const { trips } = await new Trial(await lane.reach(way, direction)).run();
    const inPause = trips.filter(({ stretch }) => stretch === "pause");
    print(`${way}/${direction} has ${trips.length} round trips, ${inPause.length} of them in the pause`);
    expect(inPause.map(({ request }) => request)).toContainEqual(expect.stringContaining("rcdml.seal("));
    for (const { request, ...trip } of trips) {
      if (LIST) print(`${placeOf(way, direction, trip)} ${request.replace(/[^!-~]+/g, " ").slice(0, 150)}`);
      cases.push(...casesAt(way, direction, trip));
    }
  }
  return cases;
}

needing("pgbouncer", findProgram("pgbouncer"))(
  "a cut, a silence or a kill at any round trip loses no write, and strands no application, and status tells the truth",
  async () => {
    const named = WAY_NAMES.filter((way) => STRIKES.startsWith(`${way}/`));
    const ways = named.length > 0 ? named : WAY_NAMES;
    const lanes: Lane[] = [];
    const addLanes = async (wanted: number) =>
      lanes.push(...(await Promise.all(Array.from({ length: wanted - lanes.length }, Lane.start))));
    const [passed, failed, missed]: [string[], string[], string[]] = [[], [], []];

    const work = async (lane: Lane, cases: Case[]) => {
      for (let next; (next = lane.take(cases));) {
        const { name, way, direction, strike } = next;
        try {
          // What an earlier attempt has left changes the round trips before the pause.
          const rig = await lane.reach(way, direction, { untried: strike.stretch === "before" });
          rig.log.push(`# ${name}`);
          const { struck } = await new Trial(rig, strike, 1000 * 2 ** next.misses).run();
          if (struck && PASSED) appendFileSync(PASSED, `${name}\n`);
          if (struck) passed.push(name);
          else if (strike.stretch === "pause" && ++next.misses < 3) cases.push(next);
          else missed.push(name);
          if (struck && passed.length % 50 === 0) print(`${passed.length} passed, ${cases.length} to go`);
        } catch (error) {
          const { message, actual } = error as Error & { actual?: unknown };
          failed.push(name);
          print(`FAILED STRIKES=${name} npm run test:all -- round-trips`);
          print([message, JSON.stringify(actual), ...(lane.rig?.log ?? [])].join("\n").replace(/^/gm, "    "));
        }
      }
    };

    try {
      await addLanes(ways.length);
      const found = await Promise.all(ways.map((way, index) => discover(lanes[index]!, way)));
      const earlier = PASSED ? readFileSync(PASSED, { encoding: "utf8", flag: "a+" }).split("\n") : [];
      const cases = choose(found.flat(), STRIKES).filter(({ name }) => !earlier.includes(name));
      print(`${cases.length} trials`);
      await addLanes(Math.min(Number(LANES), cases.length));
      await Promise.all(lanes.map((lane) => work(lane, cases)));
    } finally {
      await Promise.all(lanes.map((lane) => lane.remove()));
    }
    print(`${passed.length} passed, ${failed.length} failed, ${missed.length} never came: ${missed.join(" ")}`);
    expect(failed).toEqual([]);
    // Some round trips come only now and then, such as those of one more catch-up pass.
    expect(passed.length).toBeGreaterThan(missed.length);
  },
  process.env.STRIKES ? 0 : 600_000,
);
