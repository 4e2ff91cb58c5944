import type { Move } from "../support/move.js";

export interface Found {
  level: string;
  code: string;
  problem: string;
  fix: string;
}

/** What `check` finds, and the text of all its findings with one code. */
export async function findings(move: Move) {
  const { blockers, warnings } = await move.json("check");
  const all: Found[] = [...blockers, ...warnings];
  const of = (code: string, level?: string) =>
    all.filter((each) => each.code === code && each.level === (level ?? each.level));
  return {
    all,
    blockers: blockers.map(({ code }: Found) => code).toSorted() as string[],
    codes: [...new Set(all.map(({ code }) => code))].toSorted(),
    problem: (code: string, level?: string) =>
      of(code, level)
        .map(({ problem }) => problem)
        .join("\n"),
    /** The statements that their fixes give. */
    sql: (code: string) => of(code).flatMap(({ fix }) => fix.split("\n").filter((line) => line.endsWith(";"))),
  };
}
