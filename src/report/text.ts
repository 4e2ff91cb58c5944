import { formatDuration } from "../plan/quantities.js";
import type { LedgerLine } from "../state/tables.js";

/** A name or a value may hold control characters, which a terminal would obey. */
export function printable(text: string): string {
  return text.replace(/[^\P{Cc}\n]/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, "0")}`);
}

/** The first column is set left, and the others right. */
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
  return cells
    .map((row) =>
      row
        .map((cell, index) => (index === 0 ? cell.padEnd(widths[0] ?? 0) : cell.padStart(widths[index] ?? 0)))
        .join("  "),
    )
    .join("\n");
}

const SHOWN = 40;

/** With many tables, the largest stand for the rest. `--json` has them all. */
export function ledgerTable(tables: LedgerLine[]): string {
  const largest = new Set(tables.toSorted((a, b) => b.rows - a.rows).slice(0, SHOWN));
  const rest = tables.filter((table) => !largest.has(table));
  const line = (name: string, some: LedgerLine[]): (string | number)[] => [
    name,
    ...(["bulk", "staged", "overlap", "rows"] as const).map((field) =>
      some.reduce((sum, table) => sum + table[field], 0),
    ),
  ];
  return columns([
    ["table", "bulk", "+ staged", "- overlap", "= rows"],
    ...tables.filter((table) => largest.has(table)).map((table) => line(table.name, [table])),
    ...(rest.length > 0 ? [line(`(${rest.length} smaller tables)`, rest)] : []),
    ...(tables.length > 1 ? [line("total", tables)] : []),
  ]);
}

export function timesTable(times: Partial<Record<string, number>>): string {
  const order = ["replicate", "bulk-copy", "verify", "downtime", "merge", "go-live"];
  return columns([
    ["phase", "time"],
    ...order.flatMap((phase) => (times[phase] === undefined ? [] : [[phase, formatDuration(times[phase])]])),
  ]);
}

export function findingLines(findings: { level: string; problem: string; fix: string }[]): string {
  return findings.map(({ level, problem, fix }) => `${level}: ${problem}\n    fix: ${fix}`).join("\n");
}

export function paragraphs(...parts: (string | false | null | undefined)[]): string {
  return parts.filter(Boolean).join("\n\n");
}
