import { createHash } from "node:crypto";
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { expectSame, MATCH_RULE, matches, winners } from "../../support/matches.js";
import { type Move, useServers } from "../../support/move.js";
import { slow } from "../../support/sample.js";

const moveOf = useServers();
const inExtract = (move: Move, name = "") => join(move.folder, "extract", name);
const manifestOf = (move: Move) => JSON.parse(readFileSync(inExtract(move, "manifest.json"), "utf8"));

test("an extract with a repair in it rebuilds an emptied target, with the source's rows unread", async () => {
  const move = await moveOf({ setup: bank(), plan: { extract: "extract", chunk: "64kB", jobs: 1 } });
  let teller = new Teller(move.source);
  await (await move.hold("run --yes", /account \(chunk 3 of/)).kill();
  await move.source.run("update account set note = 'repaired' where code < 100");
  await move.rcdml("run --until bulk-copy");
  await teller.served();
  await move.rcdml("merge");
  await teller.served();
  await teller.stop();

  const { format, tables } = manifestOf(move);
  const files = tables.flatMap(
    ({ files }: { files: { name: string; holds: string; rows: number; sha256: string }[] }) => files,
  );
  expect([format, tables[0].name, tables[0].rows, tables[0].position]).toEqual([
    1,
    "account",
    5000,
    expect.stringMatching(/^0\/\w+$/),
  ]);
  expect(files).toContainEqual(expect.objectContaining({ holds: "keys" }));
  expect(readdirSync(inExtract(move))).toHaveLength(files.length + 1);
  for (const { name, holds, rows, sha256 } of files) {
    const bytes = readFileSync(inExtract(move, name));
    expect(createHash("sha256").update(bytes).digest("hex")).toBe(sha256);
    if (holds === "rows") expect(gunzipSync(bytes).toString().split("\n")).toHaveLength(rows + 1);
  }

  await move.target.tamper("truncate account cascade");
  // Whoever reads a row of the source now waits for ever.
  const locker = await move.source.session();
  await locker.query("begin; lock account, entry, visit");
  move.setPlan({ jobs: 2 });
  await (await move.hold("bulk-copy --reload", /"task":"load public.account \(file 2 of/)).kill();
  const second = await (await move.hold("bulk-copy --reload", /"task":"load public.entry/)).kill();
  expect(second.said).not.toMatch("load public.account (file 2 of");
  await move.target.tamper("truncate account cascade");
  await move.rcdml("bulk-copy");
  expect(await move.target.count("account")).toBe(5000);
  await locker.end();

  const { acknowledged } = teller;
  expect(await move.target.count("entry where amount > 0")).toBe(acknowledged);
  teller = Object.assign(new Teller(move.source, 5000, 2), { acknowledged });
  await move.rcdml("bulk-copy --reload", "run --yes");
  await teller.expectServed(move);
  await move.expectEqual();
});

slow(test)("a file that is cut, altered or missing is named, and the target keeps its rows", async () => {
  const { setup, targetSetup } = matches(1000);
  const move = await moveOf({
    setup,
    targetSetup: `${targetSetup} create table match (id int primary key, person1 int, person2 int, score int)`,
    plan: { schema: "existing", extract: "extract" },
  });
  await move.rcdml("run --until bulk-copy");
  const manifest = manifestOf(move);
  const file = inExtract(move, manifest.tables[0].files[0].name);
  const bytes = readFileSync(file);
  const refused = (code: number, ...parts: string[]) => move.fails("bulk-copy --reload", code, ...parts);

  writeFileSync(file, bytes.subarray(0, -1));
  await refused(4, file, `has ${bytes.length - 1} bytes`, "--redo public.match");
  writeFileSync(file, Buffer.from(bytes).fill(7, 4, 5));
  await refused(4, file, "has been altered");
  rmSync(file);
  await refused(4, file, "is missing");
  writeFileSync(inExtract(move, "manifest.json"), JSON.stringify({ ...manifest, tables: [] }));
  await refused(4, "manifest.json has been altered");
  writeFileSync(inExtract(move, "manifest.json"), JSON.stringify({ ...manifest, format: 3 }));
  await refused(3, "from a newer rcdml");
  expect(await move.target.count("match")).toBe(1000);

  rmSync(inExtract(move), { recursive: true });
  await move.rcdml("bulk-copy --redo match");
  // Rules that come only now need no second reading of the source, even one that takes the copied table for its own.
  await move.source.run("delete from match where id > 900");
  move.setPlan({
    transforms: [MATCH_RULE, { from: "match", to: "match", select: "select * from rows where id < 10" }],
  });
  await move.rcdml("bulk-copy --reload");
  await expectSame(move, winners(), "table person_match");
  await expectSame(move, "select * from match where id < 10", "table match");

  await move.rcdml("abort --yes");
  await move.fails("check", 3, "holds the extract of another migration");
});

slow(test)("a rehearsal removes its extract, and leaves a database that it was lent as it was", async () => {
  const { setup, targetSetup } = matches(100);
  const move = await moveOf({
    setup,
    targetSetup,
    plan: { schema: "existing", extract: "extract", transforms: [MATCH_RULE] },
  });
  const { rules } = await move.json(`rehearse --target ${move.target.server.url()} --scratch ${move.target.name}`);
  expect(rules).toMatchObject([{ rowsIn: 100, rowsOut: 200 }]);
  expect([readdirSync(inExtract(move)), await move.target.count("person_match"), await move.target.traces()]).toEqual([
    [],
    0,
    [],
  ]);
});
