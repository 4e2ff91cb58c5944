import { CUT_OVER } from "../errors.js";
import { PARTS } from "../events.js";
import { HISTORY_FORMAT, type PartLine, readHistory, type Run, runsBefore } from "../report/history.js";
import type { Standing } from "../report/live.js";
import { reportPage } from "../report/page.js";
import { progressMeters } from "../report/progress.js";
import { busyAmong } from "../state/processes.js";
import { hasFinished, PHASES } from "../state/record.js";
import { render } from "../words.js";
import type { Status } from "../workflows/status.js";
import { whoTakesWrites } from "./standing.js";
import { describeBlocked, describeRemaining, facts, isUnbegun, whatIsWrong, where } from "./status-text.js";
import type { Terminal } from "./terminal.js";

/** One reading of the status. */
export interface Look {
  now: Status;
  at: string;
  /** The migration's, once it has begun. */
  id: string | undefined;
}

/** The report's page, with the last look at the top. `trouble` says why there has been none since. */
export function statusPage(
  terminal: Terminal,
  name: string,
  look: Look | undefined,
  trouble: string | undefined,
): string {
  // The page is made every second, and `report` warns of a damaged line.
  const runs = readHistory(terminal.historyFile, () => undefined);
  const run = runOf(name, look, runs);
  const standing = look && standingOf(look);
  return reportPage(
    run,
    runsBefore(
      runs.filter((each) => each.run !== run.run),
      run,
    ),
    {
      gist: trouble || !standing ? "not known" : gistOf(standing),
      trouble,
      standing,
    },
  );
}

/** The state has each finished part's time. Only the history, on the host that ran a part, has its samples and its failures. */
function runOf(name: string, look: Look | undefined, runs: Run[]): Run {
  const { tables = [], rules = [], pauseMs = null, phaseMs = {}, rehearsal = false, journal = [] } = look?.now ?? {};
  const recorded = runs.find(({ run }) => run === look?.id);
  const heading = {
    run: look?.id ?? "",
    kind: rehearsal ? "rehearsal" : "run",
    name,
    at: recorded?.at ?? journal.at(-1)?.at ?? new Date().toJSON(),
  } as const;
  const unsampled = {
    ...heading,
    format: HISTORY_FORMAT,
    rows: 0,
    bytes: 0,
    steps: {},
    samples: [],
    waits: { source: {}, target: {} },
  };
  const parts = PARTS.flatMap((part): PartLine[] => {
    const [lines, ms] = [recorded?.parts.filter((line) => line.part === part) ?? [], phaseMs[part]];
    return ms === undefined || lines.some(({ ok }) => ok) ? lines : [...lines, { ...unsampled, part, ms, ok: true }];
  });
  // A table's rows are counted only once all of it is copied.
  return { ...heading, parts, tables: look?.now.progress.copy ? [] : tables, rules, pauseMs };
}

function standingOf({ now, at }: Look): Standing {
  const all = facts(now).map(([label, text]): [string, string] =>
    label === "Target" || label === "Source" ? ["Lag", `the ${label.toLowerCase()} is ${text}`] : [label, text],
  );
  const isVital = ([label]: [string, string]): boolean => label === "Lag" || label === "Verify";
  return {
    at,
    writer: writerOf(now),
    writes: whoTakesWrites(now),
    where: where(now),
    phases: phasesOf(now),
    findings: [...now.blockers, ...now.warnings],
    wellness: whatIsWrong(now),
    remarks: [...now.blocked.map(describeBlocked), describeRemaining(now)].filter(Boolean),
    next: nextOf(now),
    meters: progressMeters(now.progress),
    facts: [...all.filter(isVital), ...all.filter((fact) => !isVital(fact))],
    journal: now.journal,
  };
}

/** Without this process's flags, which are no use to those who read the page. */
function nextOf(now: Status): string | null {
  if (isUnbegun(now)) return "rcdml check";
  return now.next === "rcdml downtime" ? render(CUT_OVER) : now.next;
}

function writerOf({ phase, frozen, sealed, rolledBack, targetFrozenUntil }: Status): Standing["writer"] {
  if (!frozen) return "source";
  const isLive = sealed && (phase === "go-live" || phase === "none");
  return isLive && !rolledBack && targetFrozenUntil === null ? "target" : "neither";
}

function phasesOf(now: Status): Standing["phases"] {
  const { phase: last, started, sealed, rolledBack, frozen, progress, working, journal } = now;
  const isOver = !started && (sealed || rolledBack);
  const due = PHASES.find((phase) => !hasFinished(now, phase));
  // After the copy, a command may be at work on much else than the cutover.
  const latest = journal[0]?.what;
  const hasBegun =
    last === "none"
      ? started
      : due === "downtime"
        ? frozen || (latest === due && !now.expired)
        : journal.some(({ what }) => what === due);
  const state = progress.paused && due === "bulk-copy" ? "suspended" : busyAmong(working) ? "running" : "unfinished";
  return PHASES.map((phase) => ({
    phase,
    state: isOver || hasFinished(now, phase) ? "done" : phase === due && hasBegun ? state : "to do",
  }));
}

function gistOf({ findings, writer }: Standing): string {
  const writes = writer === "neither" ? "writes are paused" : `the ${writer} takes writes`;
  return findings[0] ? `${findings[0].level}, ${writes}` : writes;
}
