/** Wakes whoever is waiting for something to change. */
export class Condition {
  private waiters: (() => void)[] = [];

  /** Once `signal` is aborted, every wait fails. */
  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener("abort", () => this.ring());
  }

  ring(): void {
    if (this.waiters.length > 0) this.waiters.splice(0).forEach((wake) => wake());
  }

  async until(condition: () => boolean): Promise<void> {
    while (!condition()) await this.wait();
  }

  /** For the next ring, or for at most this many milliseconds. */
  async wait(milliseconds?: number): Promise<void> {
    this.signal.throwIfAborted();
    const timer = milliseconds === undefined ? undefined : setTimeout(() => this.ring(), milliseconds);
    await new Promise<void>((wake) => this.waiters.push(wake));
    clearTimeout(timer);
    this.signal.throwIfAborted();
  }
}
