import { createHash } from "node:crypto";
import { timeOfDay } from "../plan/quantities.js";
import type { JournalEntry } from "../state/journal.js";
import type { Phase } from "../state/record.js";
import { render } from "../words.js";
import type { Finding } from "./finding.js";
import { markup, Markup, table } from "./markup.js";

/** What the report's page begins with while it is served. */
export interface Live {
  /** A few words for the browser's tab. */
  gist: string;
  /** Why the servers cannot be read now. */
  trouble: string | undefined;
  /** Undefined until they have been read once. */
  standing: Standing | undefined;
}

export interface Standing {
  /** When it was read. */
  at: string;
  writer: "source" | "target" | "neither";
  writes: string;
  where: string;
  phases: { phase: Phase; state: "done" | "running" | "suspended" | "unfinished" | "to do" }[];
  findings: Finding[];
  /** Said if there is no finding. */
  wellness: string;
  /** Who waits for a lock, and who is still on the sealed side. */
  remarks: string[];
  /** The command that is due. */
  next: string | null;
  meters: { label: string; share: number; text: string }[];
  facts: [label: string, text: string][];
  journal: JournalEntry[];
}

export const LIVE_STYLE = new Markup(`
  :root { --good: #009e73; --warning: #e69f00; --blocker: #d00; }
  main { overflow-wrap: anywhere; }
  .box { margin: 0.6rem 0; padding: 0.5rem 0.8rem; border-left: 0.35rem solid var(--tone); white-space: pre-line;
         background: color-mix(in srgb, var(--tone) 13%, transparent); }
  .source { --tone: #0072b2; } .target, .done { --tone: var(--good); }
  .neither, .warning, .suspended, .unfinished { --tone: var(--warning); } .blocker { --tone: var(--blocker); }
  .running { --tone: #0072b2; font-weight: bold; }
  .writes { font-size: 1.1rem; font-weight: bold; }
  ol { display: grid; grid-template-columns: repeat(5, 1fr); gap: 0.25rem; margin: 0.8rem 0 0.5rem; padding: 0; list-style: none; }
  li { border-top: 0.4rem solid var(--tone, var(--faint)); padding-top: 0.2rem; font-size: min(15px, 3.3vw); white-space: nowrap; }
  li small { display: block; font-size: 0.9em; }
  dl { display: grid; grid-template-columns: auto 1fr; gap: 0.2rem 1rem; margin: 0.8rem 0; }
  dt { opacity: 0.7; white-space: nowrap; } dd { margin: 0; }
  .meter { display: flex; flex-wrap: wrap; justify-content: space-between; gap: 0 1rem; margin-top: 0.5rem; }
  progress { width: 100%; accent-color: #0072b2; }
  .journal :is(td, th) { text-align: left; vertical-align: top; min-width: 0; }
  .journal td:first-child { overflow-wrap: normal; }
  .journal td:nth-child(2) { white-space: normal; }
  .lost #lost { display: block; } #lost { display: none; }
  :is(.lost section:first-child, section:has(#trouble)) ~ section { opacity: 0.45; }
`);

/** It replaces only the sections that have changed, so that what is selected or scrolled in the others stays so. */
export const REFRESH = new Markup(`
  async function refresh() {
    try {
      const answer = await fetch(location.href, { cache: "no-store", signal: AbortSignal.timeout(8000) });
      if (!answer.ok) throw new Error(answer.statusText);
      const fresh = new DOMParser().parseFromString(await answer.text(), "text/html");
      const shown = document.querySelectorAll("section");
      fresh.querySelectorAll("section").forEach((section, index) => {
        if (!section.isEqualNode(shown[index])) shown[index].replaceWith(section);
      });
      document.title = fresh.title;
      document.body.className = "";
    } catch {
      document.title = "Out of date";
      document.body.className = "lost";
    }
    setTimeout(refresh, 1000);
  }
  setTimeout(refresh, 1000);
`);

export const REFRESH_HASH = `sha256-${createHash("sha256").update(REFRESH.text).digest("base64")}`;

/** There are always as many, since the script goes by their places. */
export function liveSections(name: string, { trouble, standing }: Live): (Markup | undefined)[] {
  const head = markup`<h1>${name} ${standing && markup`<small>as of ${timeOfDay(standing.at)}</small>`}</h1>
    <p id="lost" class="box blocker" role="alert"><b>This page is out of date.</b> The rcdml that serves it does not answer. It keeps trying.</p>
    ${trouble && markup`<p id="trouble" class="box blocker" role="alert"><b>How things stand now is not known.</b> ${trouble}${standing && "\nBelow is the last that was seen."}</p>`}`;
  return [head, ...[phases, findings, progress, journal].map((section) => standing && section(standing))];
}

function phases({ writer, writes, phases, where }: Standing): Markup {
  return markup`<p class="box writes ${writer}" role="status">${writes}</p>
    <ol aria-label="Phases">${phases.map(({ phase, state }) => markup`<li class="${state}">${phase} <small>${state}</small></li>`)}</ol>
    <p>${where}</p>`;
}

function findings({ findings, wellness, remarks, next }: Standing): Markup {
  const boxes = findings.map(
    ({ level, problem, fix }) =>
      markup`<p class="box ${level}"><b>${level === "blocker" ? "Blocker" : "Warning"}:</b> ${render(problem)}\n${render(fix)}</p>`,
  );
  return markup`${findings.length > 0 ? boxes : markup`<p>${wellness}</p>`}
    ${remarks.map((remark) => markup`<p class="box warning">${remark}</p>`)}${next && markup`<p>Next: <code>${next}</code></p>`}`;
}

function progress({ meters, facts }: Standing): Markup {
  const bars = meters.map(
    ({ label, share, text }) =>
      markup`<label class="meter"><span>${label}</span> <span>${text}</span><progress value="${share.toFixed(3)}"></progress></label>`,
  );
  return markup`${bars}<dl>${facts.map(([label, text]) => markup`<dt>${label}</dt><dd>${text}</dd>`)}</dl>`;
}

function journal({ journal, at: now }: Standing): Markup | undefined {
  if (journal.length === 0) return undefined;
  const rows = journal.map(({ what, back, times, user, host, role, at }) => [
    `${back ? "rollback: " : ""}${what}${times > 1 ? ` (${times} times)` : ""}`,
    `${user}@${host}, as ${role}`,
    at.slice(0, 10) === now.slice(0, 10) ? at.slice(11, 19) : at.slice(5, 16).replace("T", " "),
  ]);
  return markup`<h2>Who ran what</h2><div class="journal">${table([["what", "who", "UTC"], ...rows])}</div>`;
}
