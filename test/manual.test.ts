import { existsSync, readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import Ajv from "ajv";
import { expect, test } from "vitest";
import { parse } from "yaml";
import { planJsonSchema } from "../src/plan/json-schema.js";
import { blocksOf, commandsOf, stepsOf } from "./support/shell.js";

const read = (file: string) => readFileSync(file, "utf8");
const filesIn = (folder: string, ending: string) =>
  readdirSync(folder, { recursive: true, encoding: "utf8" })
    .filter((file) => file.endsWith(ending) && !file.includes("node_modules"))
    .map((file) => join(folder, file));

const pages = ["README.md", ...filesIn("docs", ".md"), ...filesIn("runbooks", ".md")];
const manual = pages.filter((page) => !/contributing|how-it-works/.test(page));
const tests = filesIn("test", ".test.ts")
  .filter((file) => file !== "test/manual.test.ts")
  .map(read)
  .join("\n");
const proseOf = (page: string) => read(page).replace(/^```.*?^```$/gms, "");

test("a block of commands is on a page that a test reads, or says that it is not run", () => {
  const unread = manual.filter((page) => !tests.includes(`"${page}"`));
  expect(unread.filter((page) => commandsOf(page).length > 0)).toEqual([]);
});

test("a runbook's test is given all its commands, which takes a heading for each block", () => {
  for (const page of filesIn("runbooks", ".md"))
    expect(blocksOf(read(page)), page).toHaveLength(stepsOf(page).filter(({ language }) => language === "sh").length);
});

test("no command hides in a block of plain text, which no test would paste", () => {
  const blocks = manual.flatMap((page) => [...read(page).matchAll(/^```text\n(.*?)^```$/gms)]);
  expect(blocks.flatMap(([, block]) => block!.match(/^(rcdml|npm|psql) .*/gm) ?? [])).toEqual([]);
});

test("each command in the text is in a test, with its flags", () => {
  const lines = tests.split("\n");
  const untried = manual.flatMap((page) =>
    [...proseOf(page).matchAll(/`rcdml ([a-z-]+)([^`]*)`/g)].flatMap(([all, command, rest]) => {
      const begins = new RegExp(`["\`](rcdml )?${command}["\` ]`);
      const flags = rest!.match(/--[a-z-]+/g) ?? [];
      const isTried = lines.some((line) => begins.test(line) && flags.every((flag) => line.includes(flag)));
      return isTried ? [] : `${page}: ${all}`;
    }),
  );
  expect(untried).toEqual([]);
});

test("each plan in the manual is valid", () => {
  const isValid = new Ajv().compile(planJsonSchema());
  const plans = manual.flatMap((page) => stepsOf(page).filter(({ language }) => language === "yaml"));
  expect(plans.length).toBeGreaterThan(10);
  expect(plans.filter(({ block }) => !isValid(parse(block)))).toEqual([]);
});

test("each link leads to a file, and to a heading of it", () => {
  const anchorsOf = (page: string) =>
    [...proseOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title!
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  const broken = pages.flatMap((page) =>
    [...proseOf(page).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].flatMap(([link, path, anchor]) => {
      const file = path ? join(dirname(page), path) : page;
      return existsSync(file) && (!anchor || anchorsOf(file).includes(anchor)) ? [] : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});
