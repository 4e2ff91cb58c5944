import { Rig, seconds, sql } from "./rig.js";
import { Figures, number, printTable } from "./table.js";

const ROWS = 5_000_000;
const MATCH = "create table match (id bigint primary key, person1 int not null, person2 int not null, score int)";
/** Every tenth match repeats the pair of an earlier one. */
const fill = (rows: number) => `
  insert into match
  select n, pair % 1000003 * 7919 % 1000003, 2000000 + pair / 1000003 + pair % 997 * 10, n % 100
  from generate_series(1::int8, ${rows}) n, lateral (select case when n % 10 = 0 then n / 10 * 7 else n end as pair) chosen`;
const PERSON_MATCH = [
  "create table person_match (person int, other int, match_id bigint, score int, primary key (person, other)) partition by hash (person)",
  ...[0, 1, 2, 3].map(
    (n) => `create table person_match_${n} partition of person_match for values with (modulus 4, remainder ${n})`,
  ),
];
const bothWays = (from: string) =>
  `select person1 as person, person2 as other, id as match_id, score from ${from} union all select person2, person1, id, score from ${from}`;
const PLAN = `
schema: existing
transforms:
  - { from: match, to: person_match, select: "${bothWays("rows")}", dedupe: { by: [person, other], keep: match_id desc } }`;
/** It gets as much memory for its sort as one of rcdml's tasks takes. */
const BY_HAND = `
  set work_mem = '160MB';
  insert into person_match
  select person, other, match_id, score
  from (select *, row_number() over (partition by person, other order by match_id desc) as rank from (${bothWays("match")}) r) ranked
  where rank = 1`;
const RESULT = "select count(*), sum(hashtext(t::text)) from person_match t";

/** The statement finds the matches on the target already, and is not charged for bringing them there or for ANALYZE. */
async function measure(rig: Rig, name: string, rows: number, runs: number, figures: Figures) {
  await sql(rig.from, MATCH, fill(rows), "vacuum (freeze, analyze)");
  const byHand = await rig.emptyTarget("by_hand");
  await sql(byHand, MATCH, fill(rows), "vacuum (freeze, analyze)");
  for (let run = 0; run < runs; run++) {
    await sql(byHand, "drop table if exists person_match", ...PERSON_MATCH);
    const target = await rig.emptyTarget();
    figures.add(`${name} by hand`, await seconds(() => sql(byHand, BY_HAND)));

    await sql(target, ...PERSON_MATCH);
    await rig.settle();
    const copy = async () =>
      figures.add(`${name} MB`, (await rig.rcdml("run --until bulk-copy", target, PLAN)).megabytes);
    figures.add(name, await seconds(copy));
    if (String(await sql(target, RESULT)) !== String(await sql(byHand, RESULT)))
      throw new Error("The two results differ.");
    await rig.rcdml("abort --yes", target);
  }
}

export async function benchReshape(runs: number, wanted: (name: string) => boolean) {
  if (!wanted("reshape")) return;
  const figures = new Figures();
  const sizes = { full: ROWS, tenth: ROWS / 10 };
  for (const [name, rows] of Object.entries(sizes)) await Rig.use((rig) => measure(rig, name, rows, runs, figures));
  printTable(
    "Fan-out and de-duplication, in seconds",
    ["matches", "rcdml, with its mirror", "one statement", "rcdml ÷ statement", "rcdml ÷ a tenth", "MB"],
    Object.entries(sizes).map(([name, rows]) => [
      number(rows),
      figures.spread(name),
      figures.spread(`${name} by hand`),
      figures.ratio(name, `${name} by hand`),
      figures.ratio(name, "tenth"),
      number(figures.median(`${name} MB`)),
    ]),
  );
}
