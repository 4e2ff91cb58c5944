import fc from "fast-check";
import { expect, test } from "vitest";
import { mergeTables } from "../../src/apply/driver.js";
import { BEGIN_MERGE } from "../../src/apply/pass.js";
import { fromStaging } from "../../src/apply/staged.js";
import { surveyStaging } from "../../src/apply/survey.js";
import { pairTables } from "../../src/catalog/target.js";
import { NULL, UNCHANGED } from "../../src/changes/change.js";
import { UNCONVERTED } from "../../src/changes/conversion.js";
import { splitByTable } from "../../src/changes/direct/split.js";
import { TableChanges } from "../../src/changes/direct/table-changes.js";
import { COPY_HEADER, COPY_TRAILER, RowCursor, StagedRows } from "../../src/changes/staged-rows.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { readStoredTables } from "../../src/state/tables.js";
import { useServers } from "../support/move.js";
import { ALL, SEED } from "../support/sample.js";

const moveOf = useServers();

const KEYS = ["1", "2", "10", "0", "007", "-3", "9999999999999999", "a", ""];
const VALUES = ["x", "", "\\N\t\n", "é", null];
const TABLE = "create table t (k text primary key, u int unique, a text, b text)";
const HELD = KEYS.slice(0, 5);

const writes = fc.array(
  fc.record({
    key: fc.constantFrom(...KEYS),
    deletes: fc.nat(4).map((roll) => roll === 0),
    movesTo: fc.option(fc.constantFrom(...KEYS), { freq: 2, nil: undefined }),
    u: fc.option(fc.nat(7), { nil: undefined }),
    /** Undefined is a large value that the update leaves out. */
    a: fc.constantFrom(undefined, undefined, ...VALUES),
    b: fc.constantFrom(undefined, undefined, ...VALUES),
  }),
  { minLength: 1, maxLength: 25 },
);
type Writes = typeof writes extends fc.Arbitrary<infer List> ? List : never;
type Row = { k: string; u: number | null; a: string | null; b: string | null; mine: string };

/** Plays the writes on rows in memory, and logs them as the slot would. */
function play(relation: number, history: Writes, moves: boolean) {
  const rows = new Map(HELD.map((k, u): [string, Row] => [k, { k, u, a: `a${k}`, b: `b${k}`, mine: `own${k}` }]));
  const log = new StagedRows("text");
  log.begin(1n << 60n);
  history.forEach(({ key, deletes, movesTo, u, a, b }, seq) => {
    const old = rows.get(key);
    const k = old && moves && movesTo !== undefined && !rows.has(movesTo) ? movesTo : key;
    const free = u !== undefined && ![...rows.values()].some((row) => row.u === u);
    const row = {
      a: null,
      b: null,
      mine: "new",
      ...old,
      k,
      u: free ? u : (old?.u ?? null),
      ...(a !== undefined && { a }),
      ...(b !== undefined && { b }),
    };
    let bytes = Buffer.alloc(0);
    const spans = (...values: (string | number | null | undefined)[]) =>
      values.flatMap((value) => {
        if (value === null || value === undefined) return [0, value === null || !old ? NULL : UNCHANGED];
        const start = bytes.length;
        bytes = Buffer.concat([bytes, Buffer.from(String(value))]);
        return [start, bytes.length - start];
      });
    const type = !old ? "I" : deletes ? "D" : "U";
    const before = type === "D" || k !== key ? spans(key, null, null, null) : undefined;
    const after = type === "D" ? undefined : spans(k, row.u, a, b);
    log.add({ type, relation, shape: 0, bytes, old: before, new: after }, seq + 1);
    rows.delete(key);
    if (after) rows.set(k, row);
  });
  return { expected: new Set(rows.values()), changes: log.first(log.length) };
}

test("the net effect that is found in memory is the one that SQL finds, and that of the changes one by one", async () => {
  const move = await moveOf({
    setup: `${TABLE}; insert into t select k, u - 1, 'a' || k, 'b' || k from unnest('{${HELD}}'::text[]) with ordinality held (k, u)`,
    targetSetup: `${TABLE}; alter table t add mine text default 'new'`,
    plan: { schema: "existing" },
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper("update t set mine = 'own' || k");
  const server = new Server("target", resolveAddress(move.target.url(), "target", {}), 60_000);
  await server.withConnection("test", async (target) => {
    const [withOwn] = (await pairTables(target, await readStoredTables(target))).values();
    const { oid } = withOwn!.table;
    const property = fc.asyncProperty(writes, fc.boolean(), fc.boolean(), async (history, moves, keepsOwn) => {
      const pair = keepsOwn ? withOwn! : { ...withOwn!, own: [] };
      const { expected, changes } = play(oid, history, moves);
      const shown = (rows: Iterable<Row>) => new Set([...rows].map((row) => (keepsOwn ? row : { ...row, mine: "" })));
      const ways = {
        memory: async () => {
          const [split] = splitByTable(changes, new Map([[oid, { oid, rows: HELD.length, doubted: false, from: 0n }]]));
          return new TableChanges(pair, split!.pending, new RowCursor(changes), split!.starts).work();
        },
        sql: async () => {
          await target.script([{ sql: UNCONVERTED.sql, input: [COPY_HEADER, changes, COPY_TRAILER] }]);
          const [pending] = await surveyStaging(target, 1n << 61n);
          return { pair, work: fromStaging(pair, pending!) };
        },
      };
      const outcomes = [];
      for (const way of Object.values(ways)) {
        await target.run(BEGIN_MERGE);
        try {
          outcomes.push(await mergeTables(target, [await way()]));
          expect(shown(await target.rows<Row>("table public.t"))).toEqual(shown(expected));
        } finally {
          await target.run("rollback");
        }
      }
      expect(outcomes[0]).toEqual(outcomes[1]);
    });
    await fc.assert(property, { numRuns: Number(process.env.HISTORIES ?? (ALL ? 300 : 40)), seed: SEED });
  });
});
