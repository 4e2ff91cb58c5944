import type { ChildProcess } from "node:child_process";
import { once } from "node:events";

const living = new Set<ChildProcess>();

/** For a child that may outlive the command. */
export function noteChild(child: ChildProcess): void {
  if (child.pid === undefined) return;
  living.add(child);
  child.once("exit", () => living.delete(child));
}

/**
 * For a command that ends while its process goes on. Its children learn of the end as they would of an exit, and each promise
 * resolves when one has gone. Only the thread that started a child can keep it from staying a zombie.
 */
export function leaveChildren(): Promise<unknown>[] {
  return [...living].map((child) => {
    child.stdin?.end();
    child.ref();
    return once(child, "exit");
  });
}
