import { createHash } from "node:crypto";
import { SEED } from "../support/sample.js";
import { BLOWS, LOSSES, type RoundTrip, type Strike } from "./network.js";
import type { Direction } from "./trial.js";
import { WAY_NAMES, type WayName } from "./ways.js";

export interface Case {
  /** Such as `pgbouncer/rollback/pause/console.main.2/silence/answer`. */
  name: string;
  way: WayName;
  direction: Direction;
  strike: Strike;
  /** How often its round trip has not come in time. */
  misses: number;
}

const drawn = (text: string) => createHash("sha256").update(`${SEED} ${text}`).digest().readUInt32BE();

export function placeOf(way: WayName, direction: Direction, { stretch, peer, purpose, nth }: RoundTrip) {
  return `${way}/${direction}/${stretch}/${peer}.${purpose}.${nth}`;
}

export function casesAt(way: WayName, direction: Direction, trip: RoundTrip): Case[] {
  return BLOWS.flatMap((blow) =>
    LOSSES.map((lost) => {
      const name = `${placeOf(way, direction, trip)}/${blow}/${lost}`;
      return { name, way, direction, strike: { ...trip, blow, lost }, misses: 0 };
    }),
  );
}

/**
 * In the pause, every round trip gets every blow under every way, and the ways take turns at what is lost. The hundreds
 * before and after it are much the same under every way. So the ways share them out, and each gets one blow.
 */
function isInWholeRun({ way, direction, strike }: Case) {
  const { stretch, peer, nth, blow, lost } = strike;
  const turn = SEED + nth + WAY_NAMES.indexOf(way);
  if (stretch === "pause") return peer === "console" || lost === LOSSES[(turn + BLOWS.indexOf(blow)) % 2];
  const draw = drawn(placeOf(way, direction, strike));
  return (peer === "console" || turn % WAY_NAMES.length === 0) && blow === BLOWS[draw % 3] && lost === LOSSES[draw % 2];
}

/** `wanted` is `all`; a number, for a sample with that many under each way; or a pattern that the names begin with. */
export function choose(cases: Case[], wanted: string) {
  const shuffled = cases
    .map((each) => ({ each, rank: drawn(each.name) }))
    .sort((one, other) => one.rank - other.rank)
    .map(({ each }) => each);
  const sample = Number(wanted);
  if (wanted !== "all" && !sample) return shuffled.filter(({ name }) => new RegExp(`^(${wanted})(/|$)`).test(name));
  const whole = shuffled.filter(isInWholeRun);
  return sample ? WAY_NAMES.flatMap((name) => whole.filter(({ way }) => way === name).slice(0, sample)) : whole;
}
