import { isDeepStrictEqual } from "node:util";
import { expect } from "vitest";
import type { Database } from "../support/database.js";
import type { Move } from "../support/move.js";

type Guard = "open" | "frozen" | "sealed";

/** `other` is a target that is still being filled. */
interface Sides {
  source: Guard;
  target: Guard | "other";
}

/** What the second line of `status` can say, and what must then be so. */
const SENTENCES: [RegExp, Sides][] = [
  [/^The source is taking writes/, { source: "open", target: "other" }],
  [/^The source is frozen/, { source: "frozen", target: "other" }],
  [/^The target is live, and the source is sealed/, { source: "sealed", target: "open" }],
  [/^The source is sealed/, { source: "sealed", target: "open" }],
  [/^A rollback has frozen the target/, { source: "sealed", target: "frozen" }],
  [/^A rollback has sealed the target, and the source is not unsealed/, { source: "sealed", target: "sealed" }],
  [/^Rolled back: the source takes writes, and the target is sealed/, { source: "open", target: "sealed" }],
];

/** Tries a write of no rows. A switch may end the session that asks. */
export async function guardOf(side: Database): Promise<Guard> {
  const { code, message } = await side.run("delete from visit where false").then(
    () => ({ code: "ok", message: "" }),
    (error: Error & { code?: string }) => error,
  );
  if (code === "ok") return "open";
  if (code === "25006") return message.includes("has moved") ? "sealed" : "frozen";
  if (code === undefined || /^(57P01|E)/.test(code)) return guardOf(side);
  throw new Error(message);
}

/** Before the seal the target is left alone, since its guard would note the attempt and have the rows compared again. */
async function trySides({ source, target }: Move, rollback: boolean): Promise<Sides> {
  const guard = await guardOf(source);
  return { source: guard, target: rollback || guard === "sealed" ? await guardOf(target) : "other" };
}

export interface Told {
  sides: Sides;
  text: string;
  /** The words of the command on the line `Next:`. */
  next: string;
  complains: boolean;
}

/** Asks for `status` at a time when nothing changes, and checks it against what the servers do with a write. */
export async function askStatus(move: Move, { rollback, json }: { rollback: boolean; json: boolean }): Promise<Told> {
  for (const giveUpAt = performance.now() + 60_000; performance.now() < giveUpAt;) {
    const sides = await trySides(move, rollback);
    const [{ stdout: text }, document] = await Promise.all([move.rcdml("status"), json && move.json("status")]);
    // A killed command's backends take a moment to go.
    if (/^(Running:|Next: wait)/m.test(text) || !isDeepStrictEqual(sides, await trySides(move, rollback))) continue;

    const said = SENTENCES.find(([sentence]) => sentence.test(text.split("\n")[1]!))?.[1];
    expect(said, `who takes writes, by\n${text}`).toEqual(sides);
    if (document)
      expect({ ...document, targetFrozen: document.targetFrozenUntil !== null }, "status --json").toMatchObject({
        frozen: sides.source !== "open",
        sealed: sides.source === "sealed",
        rolledBack: sides.target === "sealed",
        targetFrozen: sides.target === "frozen",
      });
    const next = /^Next: .*?rcdml (.*)/m.exec(text)?.[1] ?? "";
    return { sides, text, next, complains: !/^Nothing (is wrong|has failed)/m.test(text) };
  }
  throw new Error("status says that a command is at work, a minute after the last one ended");
}
