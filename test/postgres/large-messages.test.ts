import { randomBytes } from "node:crypto";
import { Socket } from "node:net";
import fc from "fast-check";
import { expect, test } from "vitest";
import { gatherLargeMessages } from "../../src/postgres/driver/large-messages.js";
import { SEED } from "../support/sample.js";

const BODY = randomBytes(1_100_000);

test("however the bytes are cut, pg gets them all in order, and a large message in one piece", () => {
  const sizes = fc.array(fc.constantFrom(0, 1, 70, 70_000, BODY.length), { minLength: 1, maxLength: 5 });
  const cuts = fc.array(fc.tuple(fc.nat(4), fc.integer({ min: -3, max: 7 })), { maxLength: 12 });
  const property = fc.property(sizes, cuts, (sizes, cuts) => {
    const messages = sizes.map((size) => Buffer.concat([Buffer.from("d...."), BODY.subarray(0, size)]));
    for (const message of messages) message.writeUInt32BE(message.length - 1, 1);
    const all = Buffer.concat(messages);
    const ends = cuts.map(([before, more]) => Math.max(0, Buffer.concat(messages.slice(0, before)).length + more));
    const got: Buffer[] = [];
    const socket = new Socket().on("data", (bytes: Buffer) => got.push(Buffer.from(bytes)));
    gatherLargeMessages(socket);
    [...ends, 500_000, all.length]
      .sort((a, b) => a - b)
      .reduce((start, end) => (socket.emit("data", all.subarray(start, end)), end), 0);
    expect(Buffer.concat(got).equals(all)).toBe(true);
    expect(got.filter(({ length }) => length === 5 + BODY.length).length).toBeGreaterThanOrEqual(
      sizes.filter((size) => size === BODY.length).length,
    );
  });
  fc.assert(property, { numRuns: 60, seed: SEED });
});
