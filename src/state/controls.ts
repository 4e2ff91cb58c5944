import type { Connection } from "../postgres/connection.js";

/** What the operator has told the copy's workers, wherever they run. */
export interface Controls {
  paused: boolean;
  /** In place of the plan's number. */
  jobs: number | null;
}

export function readControls(target: Connection): Promise<Controls> {
  return target.row<Controls>("select paused, jobs from rcdml.controls");
}

export function setControls(target: Connection, { paused, jobs }: Partial<Controls>): Promise<Controls> {
  return target.row<Controls>(
    "update rcdml.controls set paused = coalesce($1, paused), jobs = coalesce($2, jobs) returning paused, jobs",
    [paused, jobs],
  );
}
