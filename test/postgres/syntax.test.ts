import { symlinkSync, unlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import fc from "fast-check";
import { beforeAll, expect, test } from "vitest";
import { addedConstraint } from "../../src/copy/definitions/constraint-text.js";
import { renamed } from "../../src/features/ddl/definitions/sql-text.js";
import { readMissingIndexes } from "../../src/features/readiness/missing-indexes.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { identifier, literal } from "../../src/postgres/sql/identifiers.js";
import { loadParser, nameIn, Sql, statementsOf, stringIn } from "../../src/postgres/sql/syntax.js";
import { readLoneConstraints } from "../../src/verify/unchecked-constraints.js";
import { RunningCommand } from "../support/command.js";
import { useServers } from "../support/move.js";
import { usePackedInstall } from "../support/packed.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const installed = usePackedInstall([]);
beforeAll(loadParser);

const unit = fc.constantFrom(..."aé€😀\uf780 \n'\"\\;,()$-/*");

test("any name and any string come back whole, and in their places", () => {
  fc.assert(
    fc.property(fc.string({ unit, minLength: 1 }), fc.string({ unit }), (name, value) => {
      const select = `select ${identifier(name)}, f(${literal(value)}, 1)`;
      const text = `${select}; /* é; */ ${select}`;
      const statements = Sql.of(text).split(";");
      expect(statements.map((each) => each.text)).toEqual([select, select]);
      expect(statementsOf(text).map(({ start, end }) => text.slice(start, end))).toEqual([select, select]);
      const [column, call] = statements[1]!.after("SELECT").split(",");
      expect([nameIn(column!.tokens[0]!), stringIn(call!.items[0]!.tokens[0]!)]).toEqual([name, value]);
    }),
  );
});

test("a text that is no SQL is cut up all the same, and loses nothing", () => {
  const piece = fc.oneof(unit, fc.constantFrom("1", "e", "0x", ".", "E'\\xff'", "U&"));
  fc.assert(
    fc.property(fc.string({ unit: piece }), (text) => {
      const { tokens, comments } = Sql.of(text);
      const parts = [...tokens, ...comments].sort((a, b) => a.start - b.start).map((token) => token.text);
      expect(parts.join("").replace(/\s/g, "")).toBe(text.replace(/\s/g, ""));
    }),
  );
});

test.each([
  [`"nextval"('"a"."it''s"'::"regclass")`, `"nextval"('"b"."it''s"'::"regclass")`],
  [`'"a"."t"'::"registry"."code"`, `'"a"."t"'::"b"."code"`],
  [`AS $$ -- it's\n$$ SET "x" TO '"a"."t"'`, `AS $$ -- it's\n$$ SET "x" TO '"a"."t"'`],
])("a rename reaches what names an object in %s, and no other text", (before, after) => {
  expect(renamed(before, { object: (_, name) => `"b".${name}` })).toBe(after);
});

test("a foreign table's constraint is altered as any table's", () => {
  const sql = 'ALTER FOREIGN TABLE "s"."f"\n    ADD CONSTRAINT "c" CHECK (("n" > 0)) NOT VALID;\n';
  expect(addedConstraint(sql)).toMatchObject({ alter: 'ALTER TABLE "s"."f"', name: '"c"' });
});

test("keywords in a name do not hide what a key or an index is", async () => {
  const tables = `create table "a ON DELETE b" (id int primary key); create table "a ON DELETE c" (id int primary key);
                  create table t (m int, n int);`;
  const move = await moveOf({
    setup: `${tables} alter table t add foreign key (m) references "a ON DELETE b", add foreign key (n) references "a ON DELETE b";
            create index "by USING m" on t (m); create index by_n on t (n)`,
    targetSetup: `${tables} alter table t add foreign key (m) references "a ON DELETE b" on delete cascade deferrable,
                    add constraint lone foreign key (n) references "a ON DELETE c"; create index by_m on t (m)`,
  });
  await move.source.run("set enable_seqscan = off; select from t where m = 1; select from t where n = 1");
  await expect.poll(() => move.source.count("pg_stat_user_indexes where relname = 't' and idx_scan > 0")).toBe(2);
  const servers = (["source", "target"] as const).map(
    (side) => new Server(side, resolveAddress(move[side].url(), side, {}), 30_000),
  );
  try {
    const [source, target] = await Promise.all(servers.map((server) => server.connect("test")));
    const sides = { source: source!, target: target! };
    const table = await target!.value<number>("select 'public.t'::regclass::oid");
    expect(await readLoneConstraints(sides, [table])).toMatchObject([{ name: "the foreign key lone of public.t" }]);
    expect(await readMissingIndexes(sides)).toMatchObject([{ name: "by_n" }]);
  } finally {
    await Promise.all(servers.map((server) => server.close()));
  }
});

cloneTest("the packed command loads the library to clone, and not for status or inside the pause", async () => {
  const move = await moveOf({
    setup: "create table t (id int primary key, up int references t); insert into t values (1)",
  });
  const program = join(installed, "node_modules/rcdml/bin/rcdml.js");
  const run = (...words: string[]) => new RunningCommand(words, move.folder, move.env, undefined, program).ended;
  const link = join(installed, "node_modules/libpg-query");
  symlinkSync(resolve("node_modules/libpg-query"), link);
  expect(await run("run", "--until", "downtime", "--yes")).toMatchObject({ code: 0, error: "" });
  unlinkSync(link);
  for (const words of [["status"], ["merge"], ["go-live", "--yes"]])
    expect(await run(...words)).toMatchObject({ code: 0, error: "" });
  await move.expectEqual();
});
