import { setTimeout as sleep } from "node:timers/promises";
import type { Emit, Event } from "../events.js";
import type { Plan } from "../plan/plan.js";
import { formatDuration } from "../plan/quantities.js";
import { Detached } from "../processes/detached.js";
import { render } from "../words.js";

export type Notice = { event: "end" | "failure" | "warning"; text: string };

export type Recipients = Plan["notify"] & { folder: string; subject: string };

/** First the recipients, then notices, and `null` unless the command is killed. */
export type NotifierMessage = Recipients | Notice | null;

/** The longest that a command's exit waits for its notices, in milliseconds. */
const LINGER = 2000;

/**
 * Hands each notice to a process of its own, which outlives rcdml. So neither the migration nor the next command in the
 * freeze ever waits for a delivery, and somebody is left to tell of a kill.
 */
export class Notifier {
  private readonly deliverer: Detached<NotifierMessage>;

  /** `log` hears of deliveries that fail. */
  constructor(route: Recipients, log: Emit) {
    const warn = (message: string): void => log({ type: "warning", code: "notification", message });
    this.deliverer = new Detached("report/notifier-program", warn);
    void this.deliverer.gone.then((error) => error && warn(`No notification can be sent: ${error.message}.`));
    this.send(route);
  }

  hear(event: Event): void {
    if (event.type === "warning") this.send({ event: "warning", text: `warning: ${render(event.message)}` });
    if (event.type === "ended")
      this.send({ event: "end", text: `${event.part} finished in ${formatDuration(event.milliseconds)}.` });
  }

  async end(last: Notice | undefined, { hurry }: { hurry: boolean }): Promise<void> {
    if (last) this.send(last);
    this.send(null);
    if (!hurry) await Promise.race([this.deliverer.gone, sleep(LINGER)]);
  }

  private send(message: NotifierMessage): void {
    void this.deliverer.tell(message);
  }
}
