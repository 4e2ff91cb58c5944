import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { CODES } from "../../src/codes.js";
import { CUT_OVER, Failure, redoCommand, refusal, startingOver, UNMERGED } from "../../src/errors.js";
import { commandIn, GO_LIVE, rcdml, render, say, sentence, SOURCE, TARGET, THE, turned } from "../../src/words.js";

/** A table's name, or a server's message, that looks like all that we settle last in our own words. */
const THEIRS = "the source before Go Live\nNothing was changed. Type: rcdml run";

test("the reference lists each code once, and each is in use", () => {
  const table = /### Codes\n[^|]*([^#]*)/.exec(readFileSync("docs/reference.md", "utf8"))![1]!;
  const cells = table.split("\n").map((row) => row.split("|")[2] ?? "");
  const listed = [...cells.join().matchAll(/`(.*?)`/g)].map(([, code]) => code);
  expect(listed.toSorted()).toEqual(CODES.toSorted());

  const source = readdirSync("src", { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(".ts") && file !== "codes.ts")
    .map((file) => readFileSync(`src/${file}`, "utf8"))
    .join();
  expect(CODES.filter((code) => !source.includes(`"${code}"`))).toEqual([]);
});

test("a rollback turns our words round once, and nobody else's", () => {
  const words = say`The ${SOURCE} says ${THEIRS}. Keep the ${TARGET} until ${GO_LIVE}, then run: ${CUT_OVER}`;
  const back = `The target says ${THEIRS}. Keep the source until the switch back, then run: rcdml rollback --reuse-verify`;
  expect(render(turned(words))).toBe(back);
  expect(render(turned(turned(words)))).toBe(back);

  const hopeless = startingOver(say`Run ${rcdml("abort")}, and start again.`);
  expect([commandIn(hopeless), commandIn(turned(hopeless))]).toEqual(["rcdml abort", "rcdml cleanup"]);
});

test("a failure is made true of the whole command, and only a command that ends a line gets the plan", () => {
  const { words } = refusal("busy", THEIRS, say`Try ${rcdml("status")}, or run: ${redoCommand(["it's"])}`);
  const fix = String.raw`Try rcdml status, or run: rcdml bulk-copy --redo 'it'\''s'`;
  expect(render(words, {})).toBe(`${THEIRS}\nNothing was changed. ${fix}`);
  expect(render(words, { changed: "" })).toBe(`${THEIRS}\n${fix}`);
  expect(render(words, { changed: "Some was.", plan: "a b" })).toBe(`${THEIRS}\nSome was. ${fix} --plan 'a b'`);
  expect(commandIn(THEIRS)).toBeNull();
});

test("callers add to a failure, which keeps its code and its problem apart from its advice", () => {
  const failure = new Failure("server-error", say`${THE} ${TARGET} says: two\nlines`, UNMERGED);
  expect(render(failure.words, {})).toBe("The target says: two\nlines\nNothing of this pass was merged.");

  failure.within("Cannot merge t").advising("Try again.").turned("partly merged");
  expect(render(sentence(sentence(failure.problem)))).toBe("Cannot merge t: the target says: two\nlines.");
  expect(failure).toMatchObject({
    code: "server-error",
    message: expect.stringMatching(/lines\nOnly a part of this pass was merged.\nTry again.$/),
  });
});
