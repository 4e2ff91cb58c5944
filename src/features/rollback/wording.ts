import type { Text } from "../../words.js";

/**
 * The rollback is the same migration reversed, so inside it the old source is "the target" and the new database "the
 * source". For the operator, the two keep their names.
 */
export function swapSides(text: Text): string {
  return String(text).replace(
    /\b([Tt]he) (source|target)\b/g,
    (_, the: string, side: string) => `${the} ${side === "source" ? "target" : "source"}`,
  );
}

/** What the operator reads and types in a rollback, in place of what the reversed migration says. */
export function inRollbackWords(text: Text): string {
  return swapSides(text)
    .replace(
      /[Rr]un rcdml abort,.*? start again\./g,
      "A rollback is no longer possible. End the migration with: rcdml cleanup",
    )
    .replace(/rcdml (run|downtime|go-live)(?![\w-])/g, "rcdml rollback")
    .replace(/\b(before|until|without|Recording) Go Live\b/g, "$1 the switch back");
}
