import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";

/** `cleanup` drops up to four sets of our objects, and a slow look can meet each of them. */
const MOST_TRIES = 5;

/** For a command that holds no lock. `abort` and `cleanup` may drop the state under it, and it then looks again. */
export async function despiteRemoval<Result>(look: () => Promise<Result>): Promise<Result> {
  for (let tries = 1; ; tries++) {
    try {
      return await look();
    } catch (error) {
      if (tries === MOST_TRIES || !hasMetRemoval(error)) throw error;
    }
  }
}

function hasMetRemoval(error: unknown): boolean {
  if (hasCode(error, SQLSTATE.undefinedTable, SQLSTATE.unknownSchema)) return error.message.includes("rcdml");
  // A relation that goes after its name was looked up cannot be opened, which counts as an internal error.
  return hasCode(error, SQLSTATE.deadlock, SQLSTATE.internalError);
}
