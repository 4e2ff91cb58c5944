const MILLISECONDS: [RegExp, number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
];

/** Powers of 1024, as in PostgreSQL's own settings. */
const BYTES: [RegExp, number][] = [
  [/^(b|bytes?)$/, 1],
  [/^k(i?b)?$/, 2 ** 10],
  [/^m(i?b)?$/, 2 ** 20],
  [/^g(i?b)?$/, 2 ** 30],
  [/^t(i?b)?$/, 2 ** 40],
];

/** Adds up amounts such as `1m 30s`. Undefined if any part has no known unit, or the sum is less than 1. */
function total(text: string, units: [RegExp, number][]): number | undefined {
  const amount = /(\d+(?:\.\d+)?|\.\d+)\s*([a-z]+)\s*/y;
  const clean = text.trim().toLowerCase();
  let sum = 0;
  while (amount.lastIndex < clean.length) {
    const [, number, unit = ""] = amount.exec(clean) ?? [];
    const size = units.find(([spelling]) => spelling.test(unit))?.[1];
    if (size === undefined) return undefined;
    sum += Number(number) * size;
  }
  return sum >= 1 ? Math.round(sum) : undefined;
}

/** In milliseconds. PostgreSQL's timeouts end at 24 days. */
export function parseDuration(text: string): number | undefined {
  const milliseconds = total(text, MILLISECONDS);
  return milliseconds !== undefined && milliseconds < 2 ** 31 ? milliseconds : undefined;
}

export function parseSize(text: string): number | undefined {
  return total(text, BYTES);
}

/** In bytes a second. */
export function parseRate(text: string): number | undefined {
  const size = /^(.*)\/\s*(s|sec|second)\s*$/i.exec(text)?.[1];
  return size === undefined ? undefined : parseSize(size);
}

export function formatDuration(milliseconds: number): string {
  if (milliseconds < 1000) return `${Math.round(milliseconds)} ms`;
  if (milliseconds < 120_000) return `${Number((milliseconds / 1000).toFixed(1))} s`;
  return milliseconds < 7_200_000
    ? `${Math.round(milliseconds / 60_000)} min`
    : `${(milliseconds / 3_600_000).toFixed(1)} h`;
}

/** Of an ISO time, such as a freeze's deadline. */
export function timeOfDay(time: string | null): string {
  return time?.replace(/.*T(.*)\..*/, "$1 UTC") ?? "no set time";
}

export function formatSize(bytes: number): string {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["bytes", "kB", "MB", "GB", "TB"][power]}`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString("en-US")} ${noun}${count === 1 ? "" : "s"}`;
}

/** The first few of a list that may be long. */
export function listed(items: string[], most = 5): string {
  return items.slice(0, most).join(", ") + (items.length > most ? ` and ${items.length - most} more` : "");
}
