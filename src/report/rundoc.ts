import type { Part } from "../events.js";
import { describeTenant } from "../plan/names.js";
import type { Hook, Plan } from "../plan/plan.js";
import { counted, formatDuration } from "../plan/quantities.js";
import { shellWords } from "../words.js";
import { isRecentlyRehearsed, isWholeRehearsal, type Run, runLabel, timeOf } from "./history.js";

const TRAFFIC = {
  none: "The plan has no `switch`, so **point the application there as soon as this block ends**: until then its writes fail.",
  command: "The plan's `switch.command` then points the application there.",
  hosts: "Clients that name both servers reconnect there by themselves.",
  pgbouncer: "PgBouncer's clients wait during the pause, and then go on there.",
};

const WHEN: Record<Hook, string> = {
  "before-freeze": "runs first, and its failure cancels the cutover",
  "before-switch": "runs just after the seal",
  "after-switch": "runs last",
  "after-lift": "runs if the cutover comes to nothing, even if rcdml dies",
};

function describeHooks(hooks: Hook[]): string {
  return hooks.map((hook) => ` \`hooks.${hook}\` ${WHEN[hook]}.`).join("");
}

const HANDOVER =
  " The block then waits for the plan's consumers to read their old slots, so if you switch by hand, do that as soon as it says `is live`. If one has not within `wait.consumers`, the block exits 3 although writes have moved: deal with the cause that it names, and paste it again.";

export interface RundocFacts {
  plan: Plan;
  switches: keyof typeof TRAFFIC;
  hooks: Hook[];
  /** The target is a copy that the operator makes. */
  adopt?: boolean;
  /** The plan has some. */
  consumers: boolean;
  /** As the operator gave it, if it is not the default. */
  planFile: string | undefined;
  nameFlag?: string | undefined;
  /** What must be set for the commands to find both databases, and for the plan. */
  variables: string[];
  /** The two databases without their passwords, where they are known. */
  route: { source: string; target: string } | undefined;
  runs: Run[];
  now: Date;
}

export function rehearsalWarnings({ runs, now }: Pick<RundocFacts, "runs" | "now">): string[] {
  const rehearsals = runs.filter(isWholeRehearsal);
  const last = rehearsals.at(-1);
  return [
    ...(rehearsals.length < 3
      ? [
          `This migration has had ${rehearsals.length === 0 ? "no rehearsal" : `only ${counted(rehearsals.length, "rehearsal")}`}, fewer than the three that it should have.`,
        ]
      : []),
    ...(last && !isRecentlyRehearsed(runs, now)
      ? [`There has been no rehearsal in the last week: the last was on ${last.at.slice(0, 10)}.`]
      : []),
  ];
}

/** More backticks than the text has in a row. */
function ticksFor(text: string, least: number): string {
  return "`".repeat(Math.max(least, ...[...text.matchAll(/`+/g)].map(([run]) => run.length + 1)));
}

function code(text: string): string {
  const line = text.replace(/\p{Cc}/gu, " ");
  const [ticks, space] = [ticksFor(line, 1), line.includes("`") ? " " : ""];
  return ticks + space + line + space + ticks;
}

interface Entry {
  title: string;
  words: string[];
  expect: string;
  /** Its earlier timings, from each run that has them. */
  timing?: (run: Run) => string | undefined;
  back?: string;
}

function took(part: Part): (run: Run) => string | undefined {
  return (run) => {
    const time = timeOf(run, part);
    return time === undefined ? undefined : formatDuration(time);
  };
}

function stepTook(run: Run, part: Part, step: string): number | undefined {
  return run.parts.findLast((line) => line.part === part && line.ok)?.steps[step];
}

function cutoverTook(run: Run): string | undefined {
  const time = (["downtime", "merge", "go-live"] as const).reduce((sum, part) => sum + (timeOf(run, part) ?? 0), 0);
  return run.pauseMs === null ? undefined : `${formatDuration(time)} with a pause of ${formatDuration(run.pauseMs)}`;
}

function mainPath(
  { plan, switches, hooks, adopt, consumers }: RundocFacts,
  inline: (...words: string[]) => string,
): Entry[] {
  const again = "If it stops, do what its last lines say and paste it again: what is finished is kept.";
  const giveUp = `The source is taking writes. ${again} To give up, see [Giving up](#giving-up).`;
  const milliseconds = (time: number | undefined): string | undefined =>
    time === undefined ? undefined : formatDuration(time);
  const adopting: Entry[] = [
    {
      title: "Reserve",
      words: ["reserve"],
      expect:
        "`The source is reserved`. It needs no target. **Now make the copy**: a base backup, a snapshot, a promoted standby or a restored dump. Until step 3 the source keeps its WAL.",
      timing: took("replicate"),
      back: giveUp,
    },
    {
      title: "Check the copy",
      words: ["check"],
      expect: "`Nothing stands in the way`. Read each warning.",
      back: "Nothing was changed. Fix each blocker as it says, and paste it again.",
    },
    {
      title: "Adopt",
      words: ["adopt"],
      expect:
        "`The copy is adopted`. For a major upgrade, now stop the copy, run `pg_upgrade` on it, and start it again.",
      timing: took("bulk-copy"),
      back: giveUp,
    },
  ];
  const copying: Entry[] = [
    {
      title: "Check",
      words: ["check"],
      expect:
        "`Nothing stands in the way`. Read each warning. Hold back schema changes during the cutover itself: one inside the freeze lifts it.",
      timing: (run) => milliseconds(stepTook(run, "replicate", "replicate.check")),
      back: "Nothing was changed. Fix each blocker as it says, and paste it again.",
    },
    {
      title: "Start replication",
      words: ["replicate"],
      expect:
        "`Replication has started`. The source now keeps WAL for the slot, so start [the follower](#follow-the-slot) if the next step is not due at once.",
      timing: took("replicate"),
      back: giveUp,
    },
    {
      title: "Copy",
      words: ["bulk-copy"],
      expect: `\`The copy is done\`, under a table of row counts. If the source suffers, type ${inline("jobs", "1")} or ${inline("pause")} in another shell, and later ${inline("resume")}.`,
      timing: took("bulk-copy"),
      back: giveUp,
    },
  ];
  return [
    ...(adopt ? adopting : copying),
    {
      title: "Verify",
      words: ["verify"],
      expect: `\`The target equals the source\`. If a table differs, type ${inline("repair")}.`,
      timing: took("verify"),
      back: giveUp,
    },
    {
      title: "Catch up",
      words: ["merge"],
      expect:
        "`Next: rcdml run --reuse-verify`, which is the next block. Paste this one again until it is quick, then tell whoever needs to know that writes are about to pause.",
      timing: (run) => milliseconds(timeOf(run, "catch-up") ?? stepTook(run, "downtime", "merge.apply")),
      back: giveUp,
    },
    {
      title: "Freeze, merge and go live",
      words: ["run", "--yes", "--reuse-verify"],
      expect: `\`${plan.tenant ? "" : "The "}target is live, and the source is sealed\`. The target now takes the writes. ${TRAFFIC[switches]}${describeHooks(hooks)}${consumers ? HANDOVER : ""}`,
      timing: cutoverTook,
      back:
        `${plan.rollback ? "Once the source is sealed, you can still [roll back](#roll-back)." : "**Once the source is sealed, you cannot return to it.**"} If the block fails before that, it lifts the freeze, and nothing is lost: deal with the cause and go back to step 5. ` +
        `If rcdml dies, the source takes writes again by itself within ${formatDuration(plan.downtime.max)}; ${inline("status")} says which side takes them. ` +
        `If only the switch failed, ${inline("go-live")} repeats it.`,
    },
  ];
}

const BESIDE: Entry[] = [
  {
    title: "Watch",
    words: ["status", "--watch"],
    expect: "Progress, lag, retained WAL and who blocks whom, from any host, until Ctrl-C.",
  },
  {
    title: "Keep in sync",
    words: ["run", "--follow"],
    expect:
      "After the copy, so that WAL does not pile up on the source: the target stays about a second behind, and can be tried for reads. It stays until Ctrl-C or an abort. At Go Live it ends, or keeps the old source current if the plan has `rollback: true`.",
  },
];

function rollbackEntry({ plan, switches, hooks, consumers }: RundocFacts): Entry {
  return {
    title: "Roll back",
    words: ["rollback", "--yes", "--reuse-verify"],
    expect: `\`${plan.tenant ? "rolled" : "Rolled"} back\`, with every write made since Go Live on the source, which takes writes again. ${TRAFFIC[switches]}${describeHooks(hooks)}${consumers ? HANDOVER : ""} This works until the clean-up.`,
  };
}

const AFTERWARDS: Entry = {
  title: "Clean up",
  words: ["cleanup", "--yes"],
  expect:
    "`Cleaned up`. **After this there can be no rollback.** The database that was left stays sealed, so a client that was overlooked gets an error and cannot write to the wrong database.",
};

const PURGE: Entry = {
  title: "Purge",
  words: ["purge", "--yes"],
  expect:
    "`Deleted`, if you have cleaned up. **The tenant's rows are gone from the source for good.** A client that still brings them there gets an error.",
};

const GIVING_UP: Entry = {
  title: "Abort",
  words: ["abort", "--yes"],
  expect: "`Aborted`. The source is as it was found, and takes writes. What was copied stays on the target.",
};

/** The migration as Markdown, in blocks to paste. */
export function rundoc(facts: RundocFacts): string {
  const { plan, planFile, nameFlag, variables, route, runs, now } = facts;
  const command = (...words: string[]): string =>
    shellWords([
      "rcdml",
      ...words,
      ...(planFile ? ["--plan", planFile] : []),
      ...(nameFlag ? ["--name", nameFlag] : []),
    ]);
  const inline = (...words: string[]): string => code(command(...words));
  const section = ({ title, words, expect, timing, back }: Entry, number?: number): string[] => {
    const line = command(...words);
    const fence = ticksFor(line, 3);
    const times = runs
      .filter(({ kind }) => kind !== "rollback")
      .flatMap((run) => (timing?.(run) ? [`  - ${timing(run)} (${runLabel(run)})`] : []))
      .slice(-3);
    const notes = [
      `- Expect: ${expect}`,
      ...(timing ? [`- Earlier timings:${times.length === 0 ? " none yet." : ""}`, ...times.reverse()] : []),
      ...(back ? [`- If it goes wrong: ${back}`] : []),
    ];
    return [`### ${number ? `${number}. ` : ""}${title}`, `${fence}sh\n${line}\n${fence}`, notes.join("\n")];
  };

  const way = facts.adopt ? ["--adopt"] : [];
  const steps = mainPath(facts, inline).map((entry, index) => section(entry, index + 1));
  return [
    "# Runbook",
    `${route ? `Moves ${plan.tenant ? `${code(describeTenant(plan.tenant))} from ` : ""}${code(route.source)} to ${code(route.target)}. ` : ""}Written on ${now.toISOString().slice(0, 10)}; times are in UTC.`,
    ...rehearsalWarnings(facts).map(
      (warning) =>
        `> **Warning.** ${warning} Run ${inline("rehearse", ...way)}, then ${inline("rundoc", ...way)} again.`,
    ),
    `Paste the numbered blocks in order, in the folder in which this page was made. Any of them can be pasted again.` +
      (variables.length > 0 ? ` First set ${variables.map(code).join(", ")} in that shell.` : ""),
    "## While the application runs",
    ...steps.slice(0, 4).flat(),
    "## The cutover",
    ...steps.slice(4).flat(),
    "## Afterwards",
    "Check that the application reads and writes on the target. Make any subscriptions and settings that the check warned about.",
    ...(plan.rollback ? section(rollbackEntry(facts)) : []),
    ...section(AFTERWARDS),
    ...(plan.tenant ? section(PURGE) : []),
    "## In a second shell",
    ...BESIDE.flatMap((entry) => section(entry)),
    "## Giving up",
    "At any time before the source is sealed, also while it is frozen.",
    ...section(
      plan.tenant
        ? { ...GIVING_UP, expect: "`Aborted`. The tenant's rows are gone from the target again." }
        : GIVING_UP,
    ),
  ].join("\n\n");
}
