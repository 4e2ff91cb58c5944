import { randomBytes } from "node:crypto";

/**
 * The errors with which the move has cut work short, and after which nothing of it can have committed. They are known by
 * a mark in their message, since that is all that Prisma keeps of one.
 */
export class Interruptions {
  /** It is random, so that neither another pool's error nor a value that the server quotes can have it. */
  private readonly mark = ` (pool.retry would repeat this: ${randomBytes(6).toString("hex")})`;

  add(error: Error): void {
    if (!error.message.includes(this.mark)) error.message += this.mark;
  }

  delete(error: Error): void {
    error.message = error.message.replace(this.mark, "");
  }

  /** A library may have wrapped it in an error of its own. */
  has(error: unknown, depth = 0): boolean {
    if (!error || depth > 10) return false;
    const { message, cause } = error as Partial<Error>;
    return String(message).includes(this.mark) || this.has(cause, depth + 1);
  }
}
