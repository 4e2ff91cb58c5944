import { indented, render, say } from "../words.js";
import type { Finding } from "./finding.js";
import { type Part, PARTS } from "../events.js";
import { formatDuration } from "../plan/quantities.js";
import type { RowCounts, TransformLine } from "../state/tables.js";

/** A name or a value may hold control characters, which a terminal would obey. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

const WIDTH = 80;

/** The first column is set left, and the others right. A name that would make the table too wide has a line to itself. */
export function columns(rows: (string | number)[][]): string {
  const cells = rows.map((row) =>
    row.map((cell) =>
      typeof cell === "number" ? cell.toLocaleString("en-US") : printable(cell).replaceAll("\n", "\\n"),
    ),
  );
  const widths = cells.reduce<number[]>(
    (widest, row) => row.map((cell, index) => Math.max(cell.length, widest[index] ?? 0)),
    [],
  );
  const room = Math.max(16, WIDTH - widths.slice(1).reduce((sum, width) => sum + 2 + width, 0));
  const first = cells.reduce(
    (widest, [name = ""]) => (name.length <= room ? Math.max(widest, name.length) : widest),
    0,
  );
  return cells
    .map(([name = "", ...others]) =>
      [
        name.length > first ? `${name}\n${" ".repeat(first)}` : name.padEnd(first),
        ...others.map((cell, index) => cell.padStart(widths[index + 1] ?? 0)),
      ]
        .join("  ")
        .trimEnd(),
    )
    .join("\n");
}

/** How many tables are listed: in a file, and where the result has to fit a screen. */
const [SHOWN, ON_SCREEN] = [40, 6];

const FIELDS = ["bulk", "staged", "overlap", "rows"] as const;

function addedUp(name: string, tables: RowCounts[]): RowCounts {
  const sums = FIELDS.map((field) => [field, tables.reduce((sum, table) => sum + table[field], 0)]);
  return { name, ...Object.fromEntries(sums) } as RowCounts;
}

/** With many tables, the largest stand for the rest. `--json` has them all. */
export function largestTables(tables: RowCounts[], most = SHOWN): RowCounts[] {
  if (tables.length <= most + 1) return tables;
  const largest = new Set(tables.toSorted((a, b) => b.rows - a.rows).slice(0, most));
  const rest = tables.filter((table) => !largest.has(table));
  return [
    ...tables.filter((table) => largest.has(table)),
    addedUp(`(${rest.length.toLocaleString("en-US")} ${most > 0 ? "smaller " : ""}tables)`, rest),
  ];
}

/** With their header. */
export function rowCountsRows(tables: RowCounts[], most?: number): (string | number)[][] {
  const lines = [...largestTables(tables, most), ...(tables.length > 1 ? [addedUp("total", tables)] : [])];
  return [
    ["table", "bulk", "+ staged", "- overlap", "= rows"],
    ...lines.map((line) => [line.name, ...FIELDS.map((field) => line[field])]),
  ];
}

export function transformRows(rules: TransformLine[]): (string | number)[][] {
  return [
    ["transform", "rows in", "rows out", "duplicates"],
    ...rules.map(({ from, to, rowsIn, rowsOut, duplicates }) => [`${from} -> ${to}`, rowsIn, rowsOut, duplicates]),
  ];
}

export function rowCountsTable(
  { tables, rules }: { tables: RowCounts[]; rules: TransformLine[] },
  most = process.stdout.isTTY ? ON_SCREEN : SHOWN,
): string {
  const remark = tables.some(({ estimated }) => estimated)
    ? "\nThe adopted rows are estimated, until verify has passed."
    : "";
  return paragraphs(columns(rowCountsRows(tables, most)) + remark, rules.length > 0 && columns(transformRows(rules)));
}

export function timesTable(times: Partial<Record<Part, number>>): string {
  return columns([
    ["step", "time"],
    ...PARTS.flatMap((part) => (times[part] === undefined ? [] : [[part, formatDuration(times[part])]])),
  ]);
}

export function findingLines(findings: Finding[]): string {
  return findings
    .map(({ level, problem, fix }) => render(say`${level}: ${problem}\n    fix: ${indented(fix, "         ")}`))
    .join("\n");
}

export function paragraphs(...parts: (string | false | null | undefined)[]): string {
  return parts.filter(Boolean).join("\n\n");
}
