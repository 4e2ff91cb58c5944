import { PHASES } from "../../state/record.js";
import { render, say, type Text } from "../../words.js";

type Fields = Record<string, unknown>;
type Fold = (values: unknown[]) => unknown;

const some: Fold = (values) => values.some(Boolean);
const every: Fold = (values) => values.every(Boolean);
const sum: Fold = (values) => (values as number[]).reduce((a, b) => a + b);
const most: Fold = (values) => (values.includes(null) ? null : Math.max(...(values as number[])));
const mostOf =
  (field: string): Fold =>
  (values) =>
    (values as (Fields | null)[]).reduce((a, b) =>
      Number(b?.[field] ?? -1) > Number(a?.[field] ?? -1) ? b : (a ?? b),
    );

/** Folds objects field by field. */
function fields(foldOf: (field: string) => Fold): Fold {
  return (values) => {
    const objects = (values as (Fields | null)[]).filter((each) => each !== null);
    const names = [...new Set(objects.flatMap(Object.keys))];
    const fold = (name: string): unknown => foldOf(name)(objects.flatMap((each) => (name in each ? [each[name]] : [])));
    return objects.length > 0 ? Object.fromEntries(names.map((name) => [name, fold(name)])) : null;
  };
}

const first: Fold = ([value]) => value;
const usual = (field: string): Fold =>
  FOLDS[field] ?? ((values) => (Array.isArray(values[0]) ? values.flat() : values[0]));
const each = (names: string, fold: Fold): Record<string, Fold> =>
  Object.fromEntries(names.split(" ").map((name) => [name, fold]));

/** Lists are joined. Any other field that is not here is as the database has it which is furthest behind. */
const FOLDS: Record<string, Fold> = {
  ...each("started frozen sealed rolledBack expired switched aborted removed copyDropped ended", some),
  ...each("copying verifying merging finishedCopy", some),
  ...each("ok equal verified idle targetReached final", every),
  ...each("leftBehind backlog changes workers freedBytes compared done total targetBytes", sum),
  ...each("pauseMs sortBytes", most),
  ...each("disk queries remaining", fields(usual)),
  skipped: (values) => (typeof values[0] === "number" ? sum(values) : values.flat()),
  tasks: (values) =>
    (typeof values[0] === "number" ? sum : fields((field) => (field === "kinds" ? first : sum)))(values),
  // The databases are copied and compared in turn, and frozen together.
  phaseMs: fields((part) => (/^(downtime|merge|go-live)$/.test(part) ? most : sum)),
  progress: (values) => (values as Fields[]).find(({ copy, compare }) => copy ?? compare) ?? values[0],
  working: (values) => [
    ...new Map((values.flat() as Fields[]).map((one) => [`${String(one.host)} ${String(one.pid)}`, one])).values(),
  ],
  journal: first,
  switchedMs: (values) => values.find((value) => value !== null) ?? null,
  needPasswords: (values) => [...new Set(values.flat())],
  kept: (values) => values.filter(Boolean).join(", ") || null,
  lag: mostOf("seconds"),
  slot: mostOf("retainedBytes"),
  wayBack: mostOf("retainedBytes"),
};

/** The lists whose entries are tables, or have a table's name. */
const TABLES = /^(tables|leftBehindTables|earlier|skipped|writtenSinceLive|purged|repaired|copied)$/;

function withDatabase(database: string, result: Fields): Fields {
  const named = (entry: unknown): unknown =>
    typeof entry === "string" ? `${database}.${entry}` : { ...(entry as Fields), name: named((entry as Fields).name) };
  const lists = Object.entries(result).filter(([field, value]) => TABLES.test(field) && Array.isArray(value));
  return { ...result, ...Object.fromEntries(lists.map(([field, list]) => [field, (list as unknown[]).map(named)])) };
}

/** What is so of several databases is said once. */
function joinFindings(results: [string, Fields][], field: string): Fields[] {
  const found = new Map<string, { finding: Fields; databases: string[] }>();
  for (const [database, result] of results)
    for (const finding of result[field] as Fields[]) {
      const key = render(say`${finding.problem as Text} ${finding.fix as Text}`);
      found.set(key, { finding, databases: [...(found.get(key)?.databases ?? []), database] });
    }
  return [...found.values()].map(({ finding, databases }) => ({
    ...finding,
    problem: say`In ${databases.join(", ")}: ${finding.problem as Text}`,
  }));
}

/** One result that is true of them all, with each one's own in `databases`. */
export function combine<Result extends object>(given: [database: string, result: Result][]): Result {
  const results = given as [string, Fields][];
  const progress = ([, { phase, blockers, verified, equal }]: [string, Fields]): number =>
    (Array.isArray(blockers) && blockers.length > 0) || equal === false
      ? -9
      : PHASES.findIndex((name) => name === phase) * 2 + Number(verified === true);
  const behindFirst = results.toSorted((a, b) => progress(a) - progress(b));
  const whole = fields(usual)(behindFirst.map(([database, result]) => withDatabase(database, result))) as Fields;
  for (const field of ["blockers", "warnings"]) if (field in whole) whole[field] = joinFindings(results, field);
  if ("missing" in whole) {
    const lacks = results.map(([database, { missing }]): [string, Fields] => [
      database,
      { all: (missing as Text[]).map((problem) => ({ problem, fix: "" })) },
    ]);
    whole.missing = joinFindings(lacks, "all").map(({ problem }) => problem);
  }
  return { ...whole, databases: results.map(([database, result]) => ({ database, ...result })) } as Result;
}
