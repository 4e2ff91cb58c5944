import { expect } from "vitest";
import type { Move } from "./move.js";

const BOTH_WAYS = `select person1 as person, person2 as other, id as match_id, score from rows
                   union all select person2, person1, id, score from rows`;

export const MATCH_RULE = {
  from: "match",
  to: "person_match",
  select: BOTH_WAYS,
  dedupe: { by: ["person", "other"], keep: "match_id desc" },
};

export const matches = (rows: number) => ({
  setup: `create table match (id serial primary key, person1 int not null, person2 int not null, score int);
          insert into match (person1, person2, score) select n % 397, 1000 + n % 89, n from generate_series(1, ${rows}) n;`,
  targetSetup: `
    create table person_match (person int, other int, match_id int, score int, primary key (person, other)) partition by hash (person);
    create index by_score on person_match (score); comment on index by_score is 'kept';
    create table person_match_0 partition of person_match for values with (modulus 2, remainder 0);
    create table person_match_1 partition of person_match for values with (modulus 2, remainder 1);`,
});

export const winners = (keep = "match_id desc") =>
  `with rows as (table match) select distinct on (person, other) * from (${BOTH_WAYS}) r order by person, other, ${keep}`;

/** What a query gives on the source is what another gives on the target. */
export async function expectSame({ source, target }: Move, onSource: string, onTarget: string) {
  const sorted = (query: string) => `select q::text from (${query}) q order by q::text collate "C"`;
  const [expected, found] = await Promise.all([source.run(sorted(onSource)), target.run(sorted(onTarget))]);
  expect(found.flat(), onTarget).toEqual(expected.flat());
  return expected.length;
}
