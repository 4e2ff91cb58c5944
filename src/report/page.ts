import { type Part, PARTS } from "../events.js";
import { formatDuration, formatSize } from "../plan/quantities.js";
import { byteChart, lengthOf, timeline } from "./charts.js";
import { type Run, runLabel, timeOf } from "./history.js";
import { type Live, LIVE_STYLE, liveSections, REFRESH, REFRESH_HASH } from "./live.js";
import { type Cell, markup, Markup, table } from "./markup.js";
import { type QueryComparison, verdictOf, summarizeQueries } from "./queries.js";
import { rowCountsRows, transformRows } from "./text.js";

/** Told apart with any kind of colour vision. */
const COLOURS: Record<Part, string> = {
  replicate: "#999999",
  "bulk-copy": "#0072b2",
  verify: "#009e73",
  "catch-up": "#56b4e9",
  downtime: "#e69f00",
  merge: "#d55e00",
  "go-live": "#cc79a7",
};

const STYLE = new Markup(`
  :root { color-scheme: light dark; --faint: #8884; }
  body { font: 15px/1.45 system-ui, sans-serif; max-width: 900px; margin: 2rem auto; padding: 0 1rem; }
  h1 { font-size: 1.5rem; margin: 0; overflow-wrap: anywhere; }
  h2 { font-size: 1.1rem; margin: 1.8rem 0 0.4rem; }
  p { margin: 0.3rem 0; }
  small { font-weight: normal; opacity: 0.7; }
  table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
  th, td { padding: 0.2rem 0.5rem; border-bottom: 1px solid var(--faint); text-align: right; white-space: nowrap; }
  th:first-child, td:first-child { text-align: left; padding-left: 0; min-width: 5.5em; white-space: normal; overflow-wrap: anywhere; }
  .scroll { overflow-x: auto; }
  .pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); gap: 1rem 2rem; align-items: start; }
  .key { display: inline-block; width: 0.75em; height: 0.75em; margin-right: 0.45em; background: var(--colour); }
  pre { overflow-x: auto; font-size: 13px; border-left: 3px solid var(--faint); padding-left: 0.6rem; }
  .pair > * { min-width: 0; }
  svg { width: 100%; overflow: visible; font-size: 13px; fill: currentColor; }
  .chart { padding: 0 1.2rem 0 0.3rem; }
  .scaled { padding-left: 4.2rem; }
  rect { fill: var(--colour); }
  .band { opacity: 0.14; }
  .failed { fill-opacity: 0.3; stroke: #d00; stroke-dasharray: 3; }
  .grid { stroke: var(--faint); }
  .this { font-weight: bold; }
  polyline { fill: none; stroke: currentColor; stroke-width: 2; stroke-linecap: round; stroke-linejoin: round; vector-effect: non-scaling-stroke; }
  @media (max-width: 30rem) {
    body { margin-top: 1rem; }
    table { font-size: 12px; }
    svg { font-size: 11px; }
    th, td { padding-inline: 0.25rem; }
    th { white-space: normal; overflow-wrap: normal; }
    th:first-child, td:first-child { min-width: 5rem; }
  }
  ${PARTS.map((part) => `.${part} { --colour: ${COLOURS[part]}; }`).join("\n  ")}
`);

function partsTable(run: Run, before: Run | undefined): Markup {
  // In the order of the timeline.
  const rows = [...new Set(run.parts.map(({ part }) => part))].map((part): Cell[] => {
    const attempts = run.parts.filter((line) => line.part === part);
    const [time, earlier] = [timeOf(run, part), before && timeOf(before, part)];
    // A copy that is resumed, or a verify that is repeated, counts the same rows again.
    const counted = part === "bulk-copy" || part === "verify" ? attempts.slice(-1) : attempts;
    const sum = (field: "rows" | "bytes"): number => counted.reduce((total, line) => total + line[field], 0);
    return [
      markup`<span class="key ${part}"></span>${part}`,
      time === undefined ? "failed" : formatDuration(time),
      earlier === undefined ? "" : formatDuration(earlier),
      sum("rows") || "",
      sum("bytes") > 0 ? formatSize(sum("bytes")) : "",
    ];
  });
  const all = [["step", "time", "the run before", "rows", "bytes"], ...rows];
  return table(all.map((row) => row.filter((_, column) => rows.some((each) => each[column] !== ""))));
}

function waitsTable({ parts }: Run, side: "source" | "target"): Markup {
  const seconds = new Map<string, number>();
  for (const [wait, time] of parts.flatMap(({ waits }) => Object.entries(waits[side])))
    seconds.set(wait, (seconds.get(wait) ?? 0) + time);
  const total = [...seconds.values()].reduce((sum, time) => sum + time, 0);
  const top = [...seconds].sort(([, a], [, b]) => b - a).slice(0, 8);
  const rows = top.map(([wait, time]) => [wait, formatDuration(time * 1000), `${Math.round((100 * time) / total)}%`]);
  return table([[side, "time", "share"], ...(rows.length > 0 ? rows : [["No backend was seen busy.", "", ""]])]);
}

function queriesSection(found: QueryComparison): Markup {
  const alarms = found.alarms.map(
    (alarm) => markup`<pre>${alarm.statement}</pre><p>${verdictOf(alarm)}</p>
    <div class="pair"><div>On the source<pre>${alarm.source.plan}</pre></div>
    ${alarm.target ? markup`<div>On the target<pre>${alarm.target.plan}</pre></div>` : ""}</div>`,
  );
  return markup`<h2>Statements <small>as both sides plan them</small></h2><p>${summarizeQueries(found)}</p>${alarms}`;
}

function outcome(run: Run): string {
  const last = run.parts.at(-1);
  const length = `Its steps took ${formatDuration(lengthOf(run))}.`;
  if (run.pauseMs === null)
    return `${length} It ${last?.ok ? "got as far as" : "failed in"} ${last?.part ?? "its start"}.`;
  const pause = run.kind === "rehearsal" ? "The real run should pause writes for about" : "Writes were paused for";
  return `${length} ${pause} ${formatDuration(run.pauseMs)}.`;
}

/** Of the last `verify`. One that got to its end has counted rows, whatever it found. */
function verdict({ parts }: Run): string {
  const index = parts.findLastIndex(({ part }) => part === "verify");
  const last = parts[index];
  if (!last) return "Not verified: this run has no verify.";
  const at = `${new Date(Date.parse(last.at) + last.ms).toJSON().slice(0, 16).replace("T", " ")} UTC`;
  if (!last.ok) return `Not verified: verify ${last.rows > 0 ? "found differences" : "did not pass"}, at ${at}.`;
  return parts.slice(index).some(({ part }) => part === "bulk-copy")
    ? `Not verified: tables were copied again after verify passed, at ${at}.`
    : `Verify passed at ${at}.`;
}

function timesSection(run: Run, earlier: Run[]): Markup {
  return markup`<h2>Timeline ${earlier.length > 0 && markup`<small>against earlier runs</small>`}</h2>
${timeline([run, ...earlier])}
${partsTable(run, earlier[0])}`;
}

function chartsSection(run: Run): Markup {
  return markup`<h2>Throughput <small>of the copy and of verify</small></h2>
${byteChart(run, "Throughput", 2, "/s")}
<h2>Lag <small>WAL not yet staged</small></h2>
${byteChart(run, "Lag", 3)}
<h2>Retained WAL <small>on the source</small></h2>
${byteChart(run, "Retained WAL", 4)}`;
}

function countsSection({ tables, rules }: Run): Markup {
  return markup`<h2>Row counts</h2>
${tables.length > 0 ? table(rowCountsRows(tables)) : markup`<p>The run ended before it had any.</p>`}
${rules.length > 0 && table(transformRows(rules))}`;
}

function waitsSection(run: Run): Markup {
  return markup`<h2>Top wait events <small>in the time of all busy backends</small></h2>
<div class="pair">${waitsTable(run, "source")}${waitsTable(run, "target")}</div>`;
}

/**
 * One file, which loads nothing. `earlier` has the latest first. A page that is `live` begins with how things stand, leaves
 * out what there is nothing to say of yet, and has one script, which fetches it again.
 */
export function reportPage(run: Run, earlier: Run[], live?: Live): string {
  const name = run.name.replace(/^rcdml_/, "");
  const title = `${name}: ${live ? live.gist : `${runLabel(run)} UTC`}`;
  const isSampled = !live || run.parts.some(({ part, samples }) => part !== "replicate" && samples.length > 0);
  const sections = [
    ...(live ? liveSections(name, live) : [markup`<h1>${title}</h1><p>${outcome(run)}</p><p>${verdict(run)}</p>`]),
    (!live || run.parts.length > 0) && timesSection(run, earlier),
    isSampled && chartsSection(run),
    (!live || run.tables.length > 0) && countsSection(run),
    run.queries && queriesSection(run.queries),
    isSampled && waitsSection(run),
  ];
  return markup`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'${live && `; script-src '${REFRESH_HASH}'; connect-src 'self'; img-src data:`}">
<title>${title}</title>
<style>${STYLE}${live && LIVE_STYLE}</style>
${live && markup`<link rel="icon" href="data:,">`}
<main>${sections.map((section) => markup`<section>${section}</section>\n`)}</main>
${live && markup`<script>${REFRESH}</script>`}
</html>
`.text;
}
