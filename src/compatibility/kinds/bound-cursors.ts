import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, reaching } from "../kind.js";

const DECLARATION = /(\w+) (?:(?:no )?scroll )?cursor (?:\(|for |is )/g;

/** A client that fetches from a function's cursor by the variable's name no longer finds it. */
export const BOUND_CURSORS: Kind = {
  applies: reaching(16),
  async find(scene) {
    const found = (await scene.routines()).flatMap(({ signature, words }) =>
      [...words.matchAll(DECLARATION)].flatMap(([, name]) => {
        const has = (phrase: string): boolean => new RegExp(String.raw`\b${phrase}(?!\w)`).test(words);
        const isLeftOpen = has(`open ${name}`) && !has(`close ${name}`) && !has(`fetch [^;]*\\b${name}`);
        return isLeftOpen && !has(`${name} :?=`) ? `${name} of ${signature}` : [];
      }),
    );
    return those(
      found.length > 0 &&
        warning(
          "bound-cursors",
          `From version 16 on, a cursor is not named after its variable, so a client that fetches from these by name will fail: ${listed(found, 10)}.`,
          "On the source, give each its name before it is opened, as in: orders := 'orders';",
        ),
    );
  },
};
