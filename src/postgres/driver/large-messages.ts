import type { Socket } from "node:net";
import { divert } from "./client.js";
import { release } from "./release.js";

const HEADER = 5;
const LARGE = 1 << 20;

/**
 * `pg` doubles its buffer until a message fits, which takes up to three times the message's size. So a large one is gathered here
 * first, and `pg` reads it where it lies. It is good only until its listeners return. The client must be idle.
 */
export function gatherLargeMessages(socket: Socket): void {
  const parse = divert(socket);
  let cutHeader: Buffer | undefined;
  let large: Buffer | undefined;
  /** Of the message that has begun. */
  let remaining = 0;

  const read = (received: Buffer): void => {
    const bytes = cutHeader ? Buffer.concat([cutHeader, received]) : received;
    cutHeader = undefined;
    if (large) {
      const taken = bytes.copy(large, large.length - remaining);
      if ((remaining -= taken) > 0) return;
      const whole = large;
      large = undefined;
      parse(whole);
      release(whole);
      return read(bytes.subarray(taken));
    }
    let at = remaining;
    for (let size; at + HEADER <= bytes.length && (size = 1 + bytes.readUInt32BE(at + 1)) <= LARGE;) at += size;
    parse(bytes.subarray(0, at));
    remaining = Math.max(0, at - bytes.length);
    if (at >= bytes.length) return;
    if (at + HEADER > bytes.length) return void (cutHeader = bytes.subarray(at));
    large = Buffer.allocUnsafeSlow((remaining = 1 + bytes.readUInt32BE(at + 1)));
    read(bytes.subarray(at));
  };
  socket.on("data", read);
}
