import type { Part } from "../events.js";
import { formatDuration, formatSize } from "../plan/quantities.js";
import { type Run, runLabel, type Sample } from "./history.js";
import { markup, type Markup } from "./markup.js";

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

/** Widths are shares of the chart, and heights are pixels, so that the text keeps its size on a narrow screen. */
function share(part: number, whole: number): string {
  return `${((100 * part) / whole).toFixed(2)}%`;
}

/** Round times, a handful of them, from 0 up to `most`. */
function timeAxis(most: number, top: number, bottom: number): Markup[] {
  const seconds = [0.01, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30, 60, 120, 300, 600, 1800, 3600, 7200, 21_600, 43_200];
  const step =
    1000 * (seconds.find((candidate) => most / 1000 / candidate < 5) ?? 86_400 * Math.ceil(most / 5 / 86_400_000));
  return Array.from({ length: Math.floor(most / step) + 1 }, (_, index) => index * step).map((ms) => {
    const x = share(ms, most);
    return markup`<line class="grid" x1="${x}" x2="${x}" y1="${top}" y2="${bottom}"/>
      <text x="${x}" y="${bottom + 16}" text-anchor="middle">${ms === 0 ? "0" : formatDuration(ms)}</text>`;
  });
}

/** One bar for each run, on one scale. The first is the run that the report is about. */
export function timeline(runs: Run[]): Markup {
  const pitch = 46;
  const most = Math.max(1, ...runs.map(lengthOf));
  const bars = runs.map((run, row) => {
    const y = row * pitch + 20;
    const pieces = spansOf(run).map(
      ({ part, start, ms, ok }) =>
        markup`<rect class="${part}${!ok && " failed"}" x="${share(start, most)}" y="${y}" width="${share(Math.max(ms, most / 500), most)}" height="20"><title>${part}: ${formatDuration(ms)}${!ok && ", failed"}</title></rect>`,
    );
    return markup`<text class="${row === 0 && "this"}" x="4" y="${y - 5}">${runLabel(run)}, ${formatDuration(lengthOf(run))}</text>${pieces}`;
  });
  const bottom = runs.length * pitch;
  return markup`<div class="chart"><svg role="img" aria-label="Timeline" height="${bottom + 22}">${timeAxis(most, 0, bottom)}${bars}</svg></div>`;
}

/** One of the samples' byte counts over the run, on a band that shows the parts. */
export function byteChart(run: Run, title: string, field: 2 | 3 | 4, unit = ""): Markup {
  const [top, bottom] = [10, 120];
  const spans = spansOf(run);
  const points = spans.flatMap(({ start, samples }) =>
    samples.map((sample) => [start + sample[0], sample[field]] as const),
  );
  if (points.length === 0) return markup`<p>The run was too short to be sampled.</p>`;
  const length = Math.max(1, lengthOf(run));
  const most = 2 ** Math.ceil(Math.log2(points.reduce((high, [, value]) => Math.max(high, value), 2048)));
  const y = (value: number): string => (bottom - (Math.max(0, value) / most) * (bottom - top)).toFixed(1);
  const bands = spans.map(
    ({ part, start, ms }) =>
      markup`<rect class="${part} band" x="${share(start, length)}" y="${top}" width="${share(ms, length)}" height="${bottom - top}"><title>${part}</title></rect>`,
  );
  const levels = [0, most / 2, most].map(
    (value) => markup`<line class="grid" x1="0" x2="100%" y1="${y(value)}" y2="${y(value)}"/>
      <text x="-8" y="${y(value)}" dy="4" text-anchor="end">${value === 0 ? "0" : formatSize(value) + unit}</text>`,
  );
  // The first point twice, so that a lone sample shows as a dot.
  const line = [...points.slice(0, 1), ...points]
    .map(([ms, value]) => `${((1000 * ms) / length).toFixed(1)},${y(value)}`)
    .join(" ");
  return markup`<div class="chart scaled"><svg role="img" aria-label="${title}" height="${bottom + 22}">${bands}${levels}${timeAxis(length, top, bottom)}
    <svg height="${bottom}" viewBox="0 0 1000 ${bottom}" preserveAspectRatio="none"><polyline points="${line}"/></svg></svg></div>`;
}
