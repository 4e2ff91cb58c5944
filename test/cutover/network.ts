import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Server, type Socket } from "node:net";

export const BLOWS = ["cut", "silence", "kill"] as const;
export const LOSSES = ["request", "answer"] as const;

export type Peer = "source" | "target" | "console";

export type Stretch = "before" | "pause" | "after";

/**
 * The `nth` of its stretch, on the connections to one peer that have one purpose. Counted so, neither connections that
 * overlap nor one more catch-up pass disturb the count.
 */
export interface RoundTrip {
  stretch: Stretch;
  peer: Peer;
  purpose: string;
  nth: number;
}

export interface Strike extends RoundTrip {
  blow: (typeof BLOWS)[number];
  lost: (typeof LOSSES)[number];
}

/** The request that notes PgBouncer's pause, or else freezes. Until it arrives, no client can be held. */
const FIRST = /select setval\('rcdml\.(pause|deadline)', (?!0\))/;
/** The first chore. Clients have been switched by then. */
const OVER = /pg_drop_replication_slot/;
const TERMINATE = Buffer.from("X\0\0\0\x04", "latin1");
/** In milliseconds. Requests arrive late, so that statements which are sent together count as one round trip. */
const LATENCY = 15;
/** What a slot's reader tells the server gets no answer. The blow then falls after this long. */
const UNANSWERED = 500;

interface Link {
  peer: Peer;
  purpose: string;
  sockets: Socket[];
  answered: boolean;
  /** Which bytes are dropped. With `all`, neither end learns that the other has closed. */
  drops?: "answers" | "all";
}

interface Actions {
  kill(): Promise<unknown>;
  /** The pause's first request waits for this. */
  beforePause(): Promise<unknown>;
  /** As each of its round trips begins. */
  inPause(): void;
}

/** One command's round trips. */
class Count {
  readonly trips: (RoundTrip & { request: string })[] = [];
  private stretch: Stretch = "before";
  /** By `performance.now()`. */
  pausedAt: number | undefined;
  struckAt: number | undefined;
  /** What requests wait for. */
  gate: Promise<unknown> | undefined;

  constructor(
    readonly strike: Strike | undefined,
    readonly actions: Actions,
  ) {}

  /** Says whether these bytes begin the round trip that is to be struck. */
  add({ peer, purpose, answered }: Link, bytes: Buffer) {
    const request = bytes.toString("latin1");
    const [was, { strike }] = [this.stretch, this];
    if (was === "before" && FIRST.test(request))
      [this.stretch, this.pausedAt, this.gate] = ["pause", performance.now(), this.actions.beforePause()];
    if (was === "pause" && OVER.test(request)) this.stretch = "after";
    const { stretch } = this;
    if (!(answered || stretch !== was) || bytes.equals(TERMINATE)) return false;
    // The progress display asks by the clock, so its round trips have no place among the others.
    if (purpose === "monitor") return false;
    if (stretch === "pause") this.actions.inPause();
    const isAlike = (trip: RoundTrip) => trip.stretch === stretch && trip.peer === peer && trip.purpose === purpose;
    const nth = 1 + this.trips.filter(isAlike).length;
    this.trips.push({ stretch, peer, purpose, nth, request });
    return strike !== undefined && isAlike(strike) && nth === strike.nth;
  }

  /** Elsewhere the latency would only take time. */
  get isExact() {
    return this.stretch === "pause" || this.stretch === (this.strike?.stretch ?? this.stretch);
  }
}

/** All that lies between rcdml and the test's servers, on loopback. The application does not pass through it. */
export class Network {
  private readonly listeners: Server[] = [];
  private readonly links = new Set<Link>();
  private count: Count | undefined;
  private silent: Peer | undefined;

  /** Returns the port at which rcdml finds that peer. */
  async front(peer: Peer, port: number) {
    const listener = createServer({ noDelay: true }, (near) => this.accept(peer, near, port));
    this.listeners.push(listener);
    await once(listener.listen(0, "127.0.0.1"), "listening");
    return (listener.address() as AddressInfo).port;
  }

  watch(strike: Strike | undefined, actions: Actions) {
    return (this.count = new Count(strike, actions));
  }

  /** Ends the count, and a silence. What was silent is then cut, as by a firewall that has forgotten it. */
  heal() {
    this.count = this.silent = undefined;
    this.cut(({ drops }) => drops !== undefined);
  }

  close() {
    for (const listener of this.listeners) listener.close();
    this.cut(() => true);
  }

  private cut(chosen: (link: Link) => boolean) {
    for (const link of [...this.links].filter(chosen)) {
      for (const socket of link.sockets) socket.destroy();
      this.links.delete(link);
    }
  }

  private async strike(count: Count, link: Link) {
    if (count !== this.count) return;
    this.count = undefined;
    count.struckAt = performance.now();
    link.drops = "all";
    if (count.strike!.blow === "silence") {
      this.silent = link.peer;
      for (const each of this.links) if (each.peer === link.peer) each.drops = "all";
      return;
    }
    if (count.strike!.blow === "kill") await count.actions.kill();
    this.cut((each) => each === link);
  }

  private accept(peer: Peer, near: Socket, port: number) {
    const far = connect({ port, host: "127.0.0.1", noDelay: true });
    const link: Link = { peer, purpose: "", sockets: [near, far], answered: true };
    if (peer === this.silent) link.drops = "all";
    this.links.add(link);
    let onAnswer: (() => void) | undefined;
    let delivered = Promise.resolve();
    const deliver = (action: () => void) => {
      const latency = this.count?.isExact && new Promise((end) => setTimeout(end, LATENCY));
      const gate = this.count?.gate;
      delivered = delivered.then(() => Promise.allSettled([latency, gate])).then(action);
    };

    near.on("data", (bytes: Buffer) => {
      link.purpose ||= /application_name\0rcdml ([\w-]+)/.exec(bytes.toString("latin1"))?.[1] ?? "main";
      const { count } = this;
      if (count?.add(link, bytes)) {
        const strike = () => void this.strike(count, link);
        if (count.strike!.lost === "request") strike();
        else {
          [link.drops, onAnswer] = ["answers", strike];
          void Promise.allSettled([count.gate]).then(() => setTimeout(strike, UNANSWERED));
        }
      }
      link.answered = false;
      if (link.drops !== "all") deliver(() => far.write(bytes));
    });
    far.on("data", (bytes: Buffer) => {
      if (link.drops) return onAnswer?.();
      link.answered = true;
      near.write(bytes);
    });
    const hangUp = (other: Socket) => {
      if (link.drops) return;
      other.end();
      this.links.delete(link);
    };
    near.on("error", () => undefined).on("close", () => deliver(() => hangUp(far)));
    far.on("error", () => undefined).on("close", () => hangUp(near));
  }
}
