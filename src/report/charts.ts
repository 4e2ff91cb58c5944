import type { Part } from "../events.js";
import { formatDuration, formatSize } from "../plan/quantities.js";
import { type Run, runLabel, type Sample } from "./history.js";
import { markup, type Markup } from "./markup.js";

const WIDTH = 900;

interface Span {
  part: Part;
  start: number;
  ms: number;
  ok: boolean;
  samples: Sample[];
}

/** A run's parts end to end. The time between its commands is left out. */
function spansOf({ parts }: Run): Span[] {
  let end = 0;
  return parts.map(({ part, ms, ok, samples }) => ({ part, ms, ok, samples, start: (end += ms) - ms }));
}

export function lengthOf({ parts }: Run): number {
  return parts.reduce((sum, { ms }) => sum + ms, 0);
}

/** Round times, a handful of them, from 0 up to `most`. */
function timeAxis(most: number, x: (ms: number) => string, top: number, bottom: number): Markup[] {
  const seconds = [0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200];
  const step =
    1000 * (seconds.find((candidate) => most / 1000 / candidate <= 8) ?? 86_400 * Math.ceil(most / 8 / 86_400_000));
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, index) => index * step).map(
    (ms) => markup`<line class="grid" x1="${x(ms)}" x2="${x(ms)}" y1="${top}" y2="${bottom}"/>
      <text x="${x(ms)}" y="${bottom + 16}" text-anchor="middle">${ms === 0 ? "0" : formatDuration(ms)}</text>`,
  );
}

/** One bar for each run, on one scale. The first is the run that the report is about. */
export function timeline(runs: Run[]): Markup {
  const [left, right, pitch] = [210, 70, 30];
  const most = Math.max(1, ...runs.map(lengthOf));
  const scale = (WIDTH - left - right) / most;
  const x = (ms: number): string => (left + ms * scale).toFixed(1);
  const bars = runs.map((run, row) => {
    const y = row * pitch + 4;
    const pieces = spansOf(run).map(
      ({ part, start, ms, ok }) =>
        markup`<rect class="${part}${!ok && " failed"}" x="${x(start)}" y="${y}" width="${Math.max(1, ms * scale).toFixed(1)}" height="20"><title>${part}: ${formatDuration(ms)}${!ok && ", failed"}</title></rect>`,
    );
    return markup`<text class="${row === 0 && "this"}" x="0" y="${y + 15}">${runLabel(run)}</text>${pieces}
      <text x="${x(lengthOf(run))}" dx="8" y="${y + 15}">${formatDuration(lengthOf(run))}</text>`;
  });
  const bottom = runs.length * pitch;
  return markup`<svg role="img" aria-label="Timeline" viewBox="0 0 ${WIDTH} ${bottom + 22}">${timeAxis(most, x, 0, bottom)}${bars}</svg>`;
}

/** One of the samples' byte counts over the run, on a band that shows the parts. */
export function byteChart(run: Run, title: string, field: 2 | 3 | 4, unit = ""): Markup {
  const [left, right, top, bottom] = [80, 30, 10, 120];
  const spans = spansOf(run);
  const points = spans.flatMap(({ start, samples }) =>
    samples.map((sample) => [start + sample[0], sample[field]] as const),
  );
  if (points.length === 0) return markup`<p>The run was too short to be sampled.</p>`;
  const length = Math.max(1, lengthOf(run));
  const most = 2 ** Math.ceil(Math.log2(points.reduce((high, [, value]) => Math.max(high, value), 1024)));
  const x = (ms: number): string => (left + (ms / length) * (WIDTH - left - right)).toFixed(1);
  const y = (value: number): string => (bottom - (Math.max(0, value) / most) * (bottom - top)).toFixed(1);
  const bands = spans.map(
    ({ part, start, ms }) =>
      markup`<rect class="${part} band" x="${x(start)}" y="${top}" width="${(Number(x(ms)) - left).toFixed(1)}" height="${bottom - top}"><title>${part}</title></rect>`,
  );
  const levels = [0, most / 2, most].map(
    (value) => markup`<line class="grid" x1="${left}" x2="${WIDTH - right}" y1="${y(value)}" y2="${y(value)}"/>
      <text x="${left - 8}" y="${y(value)}" dy="4" text-anchor="end">${value === 0 ? "0" : formatSize(value) + unit}</text>`,
  );
  // The first point twice, so that a lone sample shows as a dot.
  const line = [...points.slice(0, 1), ...points].map(([ms, value]) => `${x(ms)},${y(value)}`).join(" ");
  return markup`<svg role="img" aria-label="${title}" viewBox="0 0 ${WIDTH} ${bottom + 22}">${bands}${levels}${timeAxis(length, x, top, bottom)}<polyline points="${line}"/></svg>`;
}
