import { passes, Setbacks } from "../postgres/connect/retry.js";

/** For a command that holds no lock. `abort` and `cleanup` may drop the state under it, and it then looks again. */
export async function despiteRemoval<Result>(look: () => Promise<Result>): Promise<Result> {
  for (const setbacks = new Setbacks("removal"); ;) {
    try {
      return await look();
    } catch (error) {
      if (!passes.removal(error) || !setbacks.bear()) throw error;
    }
  }
}
