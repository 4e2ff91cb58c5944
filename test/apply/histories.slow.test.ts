import { execFileSync } from "node:child_process";
import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { Cutover } from "../../src/cutover/cutover.js";
import { Refusal } from "../../src/errors.js";
import type { Emit } from "../../src/events.js";
import type { Migration } from "../../src/migration/migration.js";
import { withMigration } from "../../src/migration/opening/open.js";
import { bulkCopy } from "../../src/phases/bulk-copy.js";
import { merge } from "../../src/phases/merge.js";
import { replicate } from "../../src/phases/replicate.js";
import { planSchema, type Plugin } from "../../src/plan/plan.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import type { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { allFeatures } from "../../src/workflows/features.js";
import { run } from "../../src/workflows/run.js";
import { DEBIAN, wal2jsonTest } from "../support/debian.js";
import { dropDatabases, stage, startServer } from "../support/move.js";
import { SEED } from "../support/sample.js";

const RUNS = Number(process.env.HISTORIES ?? 9);
const WAL2JSON_RUNS = Number(process.env.HISTORIES ?? 15);

/** Few values for each type, so that rows collide. The long ones are stored out of line. */
const KEY_VALUES = {
  int: ["1", "2", "3", "4", "5"],
  text: ["''", "'a'", "'A'", "E'\\\\N'", "repeat(md5('k'), 70)"],
  numeric: ["1", "1.0", "1.00", "2", "'NaN'"],
};
const VALUES = {
  ...KEY_VALUES,
  float8: ["0", "'-0'", "'NaN'", "0.1"],
  json: ["'{}'", "'{ }'", "to_json(repeat(md5('j'), 90))"],
  bytea: ["''", "'\\x00'", "repeat(md5('a'), 90)::bytea", "repeat(md5('b'), 90)::bytea"],
  "text[]": ["'{}'", "'{NULL}'", "array[repeat(md5('c'), 90)]"],
};
type Type = keyof typeof VALUES;

const IDENTITIES = {
  primary: "alter table $t add primary key ($k)",
  full: "alter table $t add primary key ($k), replica identity full",
  nothing: "alter table $t add primary key ($k), replica identity nothing",
  index: "create unique index $t_k on $t ($k); alter table $t replica identity using index $t_k",
  deferrable: "alter table $t add primary key ($k) deferrable",
  none: "",
};

const oneOf = <Choices extends object>(choices: Choices) =>
  fc.constantFrom(...(Object.keys(choices) as (keyof Choices)[]));
const tables = fc.array(
  fc.record({
    keys: fc.array(oneOf(KEY_VALUES), { minLength: 1, maxLength: 2 }),
    others: fc.array(oneOf(VALUES), { minLength: 1, maxLength: 3 }),
    identity: oneOf(IDENTITIES),
    unique: fc.boolean(),
    /** Untouched rows, which make the merge look rows up by their index. */
    ballast: fc.boolean(),
  }),
  { minLength: 3, maxLength: 5 },
);
type Table = (typeof tables extends fc.Arbitrary<infer List> ? List : never)[number];

const writes = fc.array(
  fc.record({
    kind: fc.oneof(
      {
        weight: 30,
        arbitrary: fc.constantFrom("insert", "insert", "set", "set", "move", "move", "delete", "set all", "trade"),
      },
      { weight: 1, arbitrary: fc.constant("truncate") },
      { weight: 2, arbitrary: fc.constant("flood") },
      { weight: 2, arbitrary: fc.constant("stir") },
      { weight: 6, arbitrary: fc.constant("trade afar") },
    ),
    table: fc.nat(99),
    picks: fc.array(fc.nat(999), { minLength: 6, maxLength: 6 }),
    ending: fc.constantFrom(...Array(6).fill("go on"), "commit", "commit", "commit", "undo", "undo", "roll back"),
  }),
  { maxLength: 120, size: "max" },
);
type Write = (typeof writes extends fc.Arbitrary<infer List> ? List : never)[number];

function columnsOf({ keys, others }: Table) {
  return [
    ...keys.map((type, index) => ({ name: `k${index}`, type: type as Type })),
    ...others.map((type, index) => ({ name: `v${index}`, type })),
  ];
}

function define(table: Table, name: string) {
  const columns = columnsOf(table);
  const keys = columns.slice(0, table.keys.length).map((column) => column.name);
  return [
    `create table ${name} (u int ${table.unique ? "unique" : ""}, ${columns.map(({ name, type }) => `${name} ${type} ${keys.includes(name) ? "not null" : ""}`)}, ballast bool)`,
    ...columns
      .filter(({ type }) => type !== "int" && type !== "float8")
      .map((column) => `alter table ${name} alter ${column.name} set storage external`),
    IDENTITIES[table.identity].replaceAll("$t", name).replaceAll("$k", keys.join()),
  ].join(";");
}

function ballast({ keys, ballast }: Table, name: string) {
  return ballast
    ? `insert into ${name} (u, ballast, ${keys.map((_, index) => `k${index}`)}) select 1000 + n, true, ${keys.map(() => "n")} from generate_series(100, 3000) n`
    : "";
}

function toSql(all: Table[], { kind, table: which, picks, ending }: Write) {
  const [table, name] = [all[which % all.length]!, `t${which % all.length}`];
  const columns = columnsOf(table);
  const value = (index: number, pick = picks[index]!) => {
    const choices = [...VALUES[columns[index]!.type], ...(index < table.keys.length ? [] : ["null"])];
    return choices[pick % choices.length];
  };
  const row = (pick: number) =>
    `ctid = (select ctid from ${name} where ballast is null order by ctid offset ${pick} % (select greatest(count(*), 1) from ${name} where ballast is null) limit 1)`;
  const other = table.keys.length + (picks[1]! % table.others.length);
  const key = picks[1]! % table.keys.length;
  const [near, far] = [picks[2]! % 2 ? 1 + (picks[3]! % 11) : 1100 + picks[3]!, 3000 + picks[4]!];
  const statement = {
    insert: `insert into ${name} values (${picks[5]! % 12}, ${columns.map((_, index) => value(index))})`,
    set: `update ${name} set ${columns[other]!.name} = ${value(other, picks[2])} where ${row(picks[0]!)}`,
    "set all": `update ${name} set u = u + 12 where ballast is null`,
    move: `update ${name} set k${key} = ${value(key, picks[2])} where ${row(picks[0]!)}`,
    trade: `update ${name} set u = ${picks[2]! % 12} where ${row(picks[0]!)}`,
    // Enough changes for lanes, and a unique value that goes from one end of the table to the other.
    stir: `update ${name} set ballast = true where ballast`,
    "trade afar": `update ${name} set u = -u where u in (${near}, ${far});
                   update ${name} set u = ${near + far} + u where u in (${-near}, ${-far})`,
    delete: `delete from ${name} where ${row(picks[0]!)}`,
    truncate: `truncate ${name}`,
    // More than the source decodes in memory, so that its transaction comes in pieces.
    flood: `delete from ${name} where not ballast;
            insert into ${name} (ballast, ${table.keys.map((_, index) => `k${index}`)})
            select false, ${table.keys.map(() => "n")} from generate_series(5000, ${6000 + picks[0]!}) n`,
  }[kind];
  // A write that breaks a constraint, or whose key is too long to index, is undone by itself.
  return `do $$ begin ${statement}; ${ending === "undo" ? "raise unique_violation;" : ""} exception when unique_violation or program_limit_exceeded then null; end $$;
          ${ending === "commit" ? "commit; begin;" : ending === "roll back" ? "rollback; begin;" : ""}`;
}

/** Events are synchronous, so a write that must land at one is made by another process. */
function writeNow(url: string, sql: string) {
  const script = `const client = new (require("pg").Client)(process.argv[1]);
                  client.connect().then(() => client.query(require("fs").readFileSync(0, "utf8"))).then(() => client.end())`;
  execFileSync(process.execPath, ["-e", script, url], { input: sql, env: {} });
}

const servers: ThrowawayServer[] = [];
beforeAll(
  async () =>
    void servers.push(
      ...(await Promise.all([
        startServer(DEBIAN.version, { ...DEBIAN.settings, logical_decoding_work_mem: "64kB" }),
        startServer(),
      ])),
    ),
);
afterAll(() => Promise.all(servers.map((server) => server.remove())));

/** An old wal2json cannot tell NULL from NaN in one change. The move must then name the table, which is copied again. */
async function despiteUnclear(
  migration: Migration,
  work: (migration: Migration) => Promise<unknown>,
): Promise<unknown> {
  try {
    return await work(migration);
  } catch (error) {
    const table = error instanceof Refusal && /^(\S+) had NULL beside NaN/.exec(error.message)?.[1];
    if (!table || migration.record.selection.plugin !== "wal2json") throw error;
    await despiteUnclear(migration, () => bulkCopy(migration, { redo: [table] }));
    return despiteUnclear(migration, work);
  }
}

async function checkHistories(plugin: Plugin, numRuns: number, jobs: number) {
  let mostLanes = 0;
  const emit: Emit = (event) => void (mostLanes = Math.max(mostLanes, event.type === "merged" ? event.lanes : 0));
  const cuts = fc.array(fc.nat(100), { minLength: 5, maxLength: 5 });
  const property = fc.asyncProperty(tables, writes, cuts, async (all, history, percents) => {
    const schema = all.map((table, index) => define(table, `t${index}`)).join(";");
    const move = await stage(servers, {
      setup: `${schema}; ${all.map((table, index) => ballast(table, `t${index}`)).join(";")}`,
      targetSetup: schema,
      plan: { schema: "existing" },
    });
    const ends = [
      0,
      ...percents.map((percent) => Math.round((percent / 100) * history.length)).sort((a, b) => a - b),
      history.length,
    ];
    const parts = ends.slice(1).map((end, index) => history.slice(ends[index], end));
    const nextPart = () =>
      `begin; ${parts
        .shift()!
        .map((write) => toSql(all, write))
        .join("\n")} commit`;
    const writeNext = () => move.source.run(nextPart());
    const invocation = {
      plan: { ...planSchema.parse({ schema: "existing", plugin }), jobs, namesJobs: true, folder: move.folder },
      addresses: {
        source: resolveAddress(move.source.url(), "source", {}),
        target: resolveAddress(move.target.url(), "target", {}),
      },
      signal: new AbortController().signal,
      emit,
      confirm: async () => undefined,
      requireAnswerable: () => undefined,
      features: allFeatures(),
    };
    const command = (work: (migration: Migration) => Promise<unknown>) =>
      withMigration(invocation, { exclusive: true }, (migration) => despiteUnclear(migration, work));
    try {
      const catchUp = (migration: Migration) => merge(new Cutover(migration));
      for (const phase of [replicate, bulkCopy, catchUp, catchUp]) {
        await writeNext();
        await command(phase);
        if (phase === catchUp) await move.expectEqual();
      }
      await writeNext();
      // The last part is written as the freeze begins, so that it is left for the final pass.
      invocation.emit = (event) => {
        if (event.type === "step" && event.step === "downtime.freeze" && parts.length > 0)
          writeNow(move.source.url(), nextPart());
      };
      await command((migration) => run(migration, { until: "go-live", verify: "always" }));
      expect(parts).toEqual([]);
      await move.expectEqual();
      for (const [name, rows] of await move.target.run("select name, rows from rcdml.tables")) {
        expect(await move.target.count(String(name))).toBe(Number(rows));
      }
    } finally {
      await move.close();
      await dropDatabases(move);
    }
  });
  await fc.assert(property, { numRuns, seed: SEED + jobs, endOnFailure: !process.env.SHRINK });
  expect(mostLanes).toBeLessThanOrEqual(jobs);
  expect(mostLanes > 1).toBe(jobs > 1);
}

const NAME = "any history, cut anywhere into overlap, catch-up and final passes, ends equal";
const timeout = 120_000 + RUNS * 10_000;
test.each([1, 2, 16])(`${NAME}, in up to %i lanes`, (jobs) => checkHistories("pgoutput", RUNS, jobs), timeout);
wal2jsonTest(`${NAME}, with wal2json`, () => checkHistories("wal2json", WAL2JSON_RUNS, 4), timeout);
