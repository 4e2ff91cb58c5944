import type { Task } from "../../state/tasks.js";

/** For these kinds the dump states every dependency on one another. Any other kind keeps its place in the order. */
const TABLE_PARTS = new Set(["TABLE", "SEQUENCE", "SEQUENCE OWNED BY", "DEFAULT", "FK CONSTRAINT", "OWNER"]);

/**
 * Cuts tasks into runs that must follow one another, and each run into lanes that may go side by side.
 * A run of fewer than `worthwhile` tasks, none of them heavy, stays in one lane.
 */
export function independentRuns(tasks: Task[], jobs: number, worthwhile: number): Task[][][] {
  const runs: { splittable: boolean; tasks: Task[] }[] = [];
  for (const task of tasks) {
    const splittable = task.work.type === "definition" && TABLE_PARTS.has(task.work.kind);
    if (runs.at(-1)?.splittable !== splittable) runs.push({ splittable, tasks: [] });
    runs.at(-1)?.tasks.push(task);
  }
  const cut: Task[][][] = [];
  for (const { splittable, tasks } of runs) {
    const lanes = splittable && cost(tasks) >= worthwhile ? intoLanes(tasks, jobs) : [tasks];
    const before = cut.at(-1);
    if (lanes.length === 1 && before?.length === 1) before[0] = before[0]?.concat(tasks) ?? tasks;
    else cut.push(lanes);
  }
  return cut;
}

/** In statements. Reading 100 kB takes about as long as one. */
function cost(tasks: Task[]): number {
  return tasks.reduce((sum, { weight }) => sum + 1 + weight / 100_000, 0);
}

/** Tasks that touch a common table share a lane, where they can neither overtake nor deadlock each other. */
function intoLanes(tasks: Task[], jobs: number): Task[][] {
  const leaders = new Map<string, string>();
  const leaderOf = (key: string): string => {
    let leader = key;
    while (leaders.has(leader)) leader = leaders.get(leader) as string;
    return leader;
  };
  const keyOf = ({ work }: Task): string => (work.type === "definition" ? work.key : "");
  for (const { work } of tasks) {
    if (work.type !== "definition") continue;
    for (const need of work.needs.filter((key) => !key.startsWith('["SCHEMA"'))) {
      if (leaderOf(need) !== leaderOf(work.key)) leaders.set(leaderOf(work.key), leaderOf(need));
    }
  }

  const lanes = Array.from({ length: jobs }, () => ({ cost: 0, tasks: [] as Task[] }));
  const chosen = new Map<string, (typeof lanes)[number]>();
  for (const task of tasks) {
    const leader = leaderOf(keyOf(task));
    const lane = chosen.get(leader) ?? lanes.reduce((least, other) => (other.cost < least.cost ? other : least));
    chosen.set(leader, lane);
    lane.tasks.push(task);
    lane.cost += cost([task]);
  }
  return lanes.map(({ tasks }) => tasks).filter(({ length }) => length > 0);
}
