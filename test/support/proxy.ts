import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { onTestFinished } from "vitest";
import type { Database } from "./database.js";

/** Stands between rcdml and one of the test's servers, on loopback. */
export class Proxy {
  /** May change what the server sends. */
  tamper = (bytes: Buffer) => bytes;
  /** Sees what a connection sends, and says whether it gets through. A turn is the first request after an answer. */
  screen: (bytes: Buffer, purpose: string, isTurn: boolean, database: string) => boolean = () => true;
  /** How long the server's answers are held back, in milliseconds. Those to the copy's workers pass at once. */
  delay = 0;
  /** How many answers have passed after that delay. */
  delayed = 0;
  /** Every answer comes this many milliseconds late, and holds up no other. */
  lag = 0;
  /** How often the connections of each purpose have spoken after an answer: the round trips that they waited for. */
  readonly turns = new Map<string, number>();
  private refusing = false;
  private vanished = false;
  private readonly links = new Set<{ near: Socket; far: Socket; silent: boolean }>();
  private readonly listener = createServer({ noDelay: true }, (near) => this.accept(near));

  private constructor(private readonly database: Database) {}

  static async before(database: Database) {
    const proxy = new Proxy(database);
    await once(proxy.listener.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => {
      proxy.listener.close();
      proxy.cut();
    });
    return proxy;
  }

  get url() {
    return `postgres://postgres@127.0.0.1:${(this.listener.address() as AddressInfo).port}/${this.database.name}`;
  }

  cut() {
    for (const { near, far } of this.links) [near, far].forEach((socket) => socket.destroy());
    this.links.clear();
  }

  /** The present connections stay open at both ends and carry nothing more, as behind a firewall that forgot them. */
  silence() {
    for (const link of this.links) link.silent = true;
  }

  /** New connections too, as when a host has lost power. */
  vanish(vanished: boolean) {
    this.vanished = vanished;
    if (vanished) this.silence();
  }

  refuse(refusing: boolean) {
    this.refusing = refusing;
    if (refusing) this.cut();
  }

  private accept(near: Socket) {
    if (this.refusing) return void near.destroy();
    const far = connect({ port: this.database.server.port, host: "127.0.0.1", noDelay: true });
    const link = { near, far, silent: this.vanished };
    this.links.add(link);
    let [purpose, database, answered, isTurn, hasHeard] = ["", "", false, false, false];
    near.on("data", (bytes: Buffer) => {
      purpose ||= /rcdml (\S+)/.exec(bytes.toString("latin1"))?.[1] ?? "";
      database ||= /\0database\0([^\0]+)/.exec(bytes.toString("latin1"))?.[1] ?? "";
      if (answered) this.turns.set(purpose, (this.turns.get(purpose) ?? 0) + 1);
      [answered, isTurn, hasHeard] = [false, hasHeard, false];
    });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ] as const) {
      from.on("data", (bytes: Buffer) => {
        hasHeard ||= from === far;
        if (from === near && !this.screen(bytes, purpose, isTurn, database)) return;
        if (from === far && this.lag > 0) setTimeout(() => (answered = to.write(bytes) || true), this.lag);
        else if (from === far && this.delay > 0 && purpose !== "worker") {
          from.pause();
          setTimeout(() => {
            this.delayed++;
            if (to.write(bytes)) from.resume();
          }, this.delay);
        } else if (link.silent || !to.write(from === far ? this.tamper(bytes) : bytes)) from.pause();
      });
      to.on("drain", () => link.silent || from.resume());
      from.on("error", () => undefined).on("close", () => link.silent || setTimeout(() => to.end(), this.lag));
    }
  }
}
