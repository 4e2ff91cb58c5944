import { randomBytes } from "node:crypto";

/**
 * The errors with which the move has cut work short, and after which nothing of it can have committed. They are known by
 * a mark in their message, since that is all that Prisma keeps of one.
 */
export class Interruptions {
  /** It is random, so that neither another pool's error nor a value that the server quotes can have it. */
  private readonly mark = ` (pool.retry would repeat this: ${randomBytes(6).toString("hex")})`;
  /** For those that came from a connection which the switch has left behind, that connection. */
  readonly leftBehind: WeakMap<Error, object> = new WeakMap();

  add(error: Error): void {
    if (!error.message.includes(this.mark)) error.message += this.mark;
  }

  delete(error: Error): void {
    error.message = error.message.replace(this.mark, "");
  }

  /** A library may have wrapped it in an error of its own, or gathered it with others. */
  find(error: unknown, depth = 0): Error | undefined {
    if (!error || depth > 10) return undefined;
    const { message, cause, errors } = error as Partial<AggregateError>;
    const inner = [cause, errors].flat().map((each) => this.find(each, depth + 1));
    return inner.find(Boolean) ?? (String(message).includes(this.mark) ? (error as Error) : undefined);
  }
}
