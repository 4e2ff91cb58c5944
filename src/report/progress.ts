import type { Count, Meter, Progress } from "../events.js";
import { counted, formatDuration, formatSize } from "../plan/quantities.js";
import { printable } from "./text.js";

const [LABEL, BAR] = [16, 16];

function fraction({ done, total }: Count): number {
  return total > 0 ? Math.min(1, Math.max(0, done / total)) : 1;
}

/** From 0 to 1. It is not linear in time, and serves only to find the same point in an earlier run. */
export function shareDone({ copy, compare }: Progress): number {
  if (compare) return fraction(compare);
  if (!copy || copy.tables.total === 0) return 0;
  return copy.indexes.total === 0 ? fraction(copy.bytes) : (fraction(copy.bytes) + fraction(copy.indexes)) / 2;
}

interface Row {
  label: string;
  meter: Meter;
  amount: string;
  rate: string;
}

function inBytes(label: string, meter: Meter, amount = `of ${formatSize(meter.total)}`): Row {
  const moving = meter.rate !== null && meter.done < meter.total;
  return { label, meter, amount, rate: moving ? `${formatSize(Math.round(Math.max(0, meter.rate ?? 0)))}/s` : "" };
}

function rowsOf({ copy, compare, lag }: Progress): Row[] {
  const rows: Row[] = [];
  if (copy && copy.tables.total > 0) {
    const { tables, bytes, active, indexes } = copy;
    rows.push(inBytes(`tables ${tables.done}/${tables.total}`, bytes));
    rows.push(...active.map((table) => inBytes(`  ${table.name.replace(/^public\./, "")}`, table)));
    const rate =
      indexes.rate && indexes.done < indexes.total
        ? `${(indexes.rate * 60).toFixed(indexes.rate < 0.2 ? 1 : 0)}/min`
        : "";
    if (indexes.total > 0)
      rows.push({ label: `indexes ${indexes.done}/${indexes.total}`, meter: indexes, amount: "", rate });
  }
  if (compare) rows.push(inBytes("verify", compare));
  if (lag) {
    const row = inBytes("lag", lag, formatSize(lag.bytes));
    rows.push(lag.done < lag.total && (lag.rate ?? 0) < 0 ? { ...row, rate: "growing" } : row);
  }
  return rows;
}

function timeLeft({ done, total, secondsLeft }: Meter): string {
  return done < total && secondsLeft !== null ? formatDuration(Math.max(1, Math.round(secondsLeft)) * 1000) : "";
}

/** They fit 80 columns. */
export function progressBars(progress: Progress): string[] {
  const bars = rowsOf(progress).map(({ label, meter, amount, rate }) => {
    // The lag's bar shows what is left, against the most that there has been.
    const filled = label === "lag" ? Math.ceil((1 - fraction(meter)) * BAR) : Math.floor(fraction(meter) * BAR);
    const name = [...printable(label).replaceAll("\n", " ")];
    const left = timeLeft(meter);
    return [
      (name.length > LABEL ? `${name.slice(0, LABEL - 1).join("")}…` : name.join("")).padEnd(LABEL),
      "█".repeat(filled) + "░".repeat(BAR - filled),
      (label === "lag" ? "" : `${Math.floor(fraction(meter) * 100)}%`).padStart(4),
      amount.padEnd(14),
      (progress.paused && label !== "lag" ? "" : rate).padStart(11),
      progress.paused || !left ? "" : `${left} left`.padStart(12),
    ]
      .join(" ")
      .trimEnd();
  });
  return progress.paused ? [...bars, "Suspended. To go on, run: rcdml resume"] : bars;
}

/** For the page. `share` is from 0 to 1. */
export function progressMeters(progress: Progress): { label: string; share: number; text: string }[] {
  return rowsOf({ ...progress, lag: null }).map(({ label, meter, amount, rate }) => {
    const moving = progress.paused ? [] : [rate, timeLeft(meter) && `${timeLeft(meter)} left`];
    const text = [`${Math.floor(fraction(meter) * 100)}% ${amount}`.trim(), ...moving].filter(Boolean).join(", ");
    return { label: label.trim(), share: fraction(meter), text };
  });
}

/** For a log line. */
export function progressSentence(progress: Progress): string {
  const parts = rowsOf(progress)
    .filter(({ label }) => !label.startsWith(" "))
    .map(({ label, meter, amount, rate }) =>
      [
        label === "lag" ? `lag ${amount}` : `${label} ${Math.floor(fraction(meter) * 100)}% ${amount}`.trim(),
        rate,
        timeLeft(meter) && `${timeLeft(meter)} to go`,
      ]
        .filter(Boolean)
        .join(", "),
    );
  const workers = progress.copy ? [progress.paused ? "suspended" : counted(progress.copy.workers, "worker")] : [];
  return [...parts, ...workers].join("; ") || "Working";
}
