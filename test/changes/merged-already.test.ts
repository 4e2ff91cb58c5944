import { expect, test } from "vitest";
import { MergedAlready } from "../../src/changes/lanes/merged-already.js";
import { RowCursor, StagedRows } from "../../src/changes/staged-rows.js";

function change(lsn: bigint, type: string, values: string[], shape = 7) {
  const rows = new StagedRows("text");
  const spans = values.flatMap((value, at) => [values.slice(0, at).join("").length, value.length]);
  rows.begin(lsn);
  rows.add(
    {
      type,
      relation: 1,
      shape,
      bytes: Buffer.from(values.join("")),
      old: undefined,
      new: type === "T" ? undefined : spans,
    },
    1,
  );
  const row = new RowCursor(rows.first(rows.length));
  row.next();
  return row;
}

test("a piece covers its range of keys up to its place in a transaction, and no change that has no such key", () => {
  const merged = new MergedAlready([
    { relation: 1, lsn: 50n, count: 3, keys: { shape: 7, places: [2], low: 10, high: "b" } },
  ]);
  const covered = (key: string) => merged.includes(change(40n, "U", ["x", key]), 0);
  expect(["9", "10", "999", "-1", "a", "b", "c"].filter(covered)).toEqual(["10", "999", "-1", "a", "b"]);
  expect(merged.includes(change(40n, "T", []), 0)).toBe(false);
  expect(merged.includes(change(40n, "I", ["10"], 6), 0)).toBe(false);
  expect([2, 3].map((earlier) => merged.includes(change(50n, "I", ["x", "10"]), earlier))).toEqual([true, false]);
  expect(merged.includes(change(51n, "I", ["x", "10"]), 0)).toBe(false);
});
