import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();
const plan = { schema: "existing" };

test("verify does not round a wider target's value to the source's type", async () => {
  const cases = {
    whole: ["int", "numeric", "5", "5.4"],
    day: ["date", "timestamp", "2020-01-01", "2020-01-01 23:59"],
    padded: ["char(3)", "char(6)", "abc", "abcXYZ"],
    short: ["varchar(3)", "varchar(6)", "abc", "abcXYZ"],
    single: ["real", "float8", "0.5", "0.50000000001"],
    money: ["numeric(5, 1)", "numeric(9, 4)", "1.5", "1.5004"],
    second: ["timestamp(0)", "timestamp(3)", "2020-01-01", "2020-01-01 00:00:00.1"],
  };
  const each = (sql: (name: string, parts: string[]) => string) =>
    Object.entries(cases)
      .map(([name, parts]) => sql(`"${name}"`, parts))
      .join(";");
  const move = await moveOf({
    setup: each(
      (name, [type, , value]) =>
        `create table ${name} (id int primary key, v ${type}); insert into ${name} values (1, '${value}')`,
    ),
    targetSetup: each((name, [, type]) => `create table ${name} (id int primary key, v ${type})`),
    plan,
  });
  await move.rcdml("run --until bulk-copy", "verify");
  await move.target.tamper(each((name, [, , , value]) => `update ${name} set v = '${value}'`));
  const { tables } = await move.json("verify");
  expect(tables.map(({ equal }: { equal: boolean }) => equal)).toEqual(Object.keys(cases).map(() => false));
});

slow(test)("a composite type with its fields in another order is a blocker", async () => {
  const table = "create table t (id int primary key, v size[])";
  const move = await moveOf({
    setup: `create type size as (width int, height int); ${table}`,
    targetSetup: `create type size as (height int, width int); ${table}`,
    plan,
  });
  await move.fails("run --yes", 3, '("width", "height") on the source and ("height", "width") on the target');
});

slow(test)("a zone that only the application's role has counts too", async () => {
  const move = await moveOf({
    setup: "create table t (at timestamp)",
    targetSetup: "create table t (at timestamptz)",
    plan,
  });
  await move.rcdml("check");
  await move.source.run("create role web; alter role web set timezone = 'Asia/Tokyo'");
  await move.fails("check", 3, "timezone: Asia/Tokyo");
  await move.source.run("drop role web");
});

slow(test)("a timestamp that gains a time zone needs the plan's word for which, and comes back the same", async () => {
  const move = await moveOf({
    setup: `alter database :db set timezone = 'Europe/Berlin';
            create table t (at timestamp primary key, n int); insert into t values ('2020-01-01 12:00', 0)`,
    targetSetup: "create table t (at timestamptz primary key, n int)",
    plan: { ...plan, rollback: true },
  });
  await move.fails("check", 3, 'public.t."at"', "timezone: Europe/Berlin");
  move.setPlan({ timezone: "Europe/Berlin" });
  await move.rcdml("run --until bulk-copy");
  await move.source.run("update t set n = 1; insert into t values ('2020-07-01 12:00', 2)");
  await move.rcdml("run --yes");
  const read = "select at::text, n from t order by 1";
  expect(await move.target.tamper(read)).toEqual([
    ["2020-01-01 11:00:00+00", 1],
    ["2020-07-01 10:00:00+00", 2],
  ]);
  await move.target.tamper("update t set at = at + interval '1 hour' where n = 2");
  await move.rcdml("rollback --yes");
  expect(await move.source.run(read)).toEqual([
    ["2020-01-01 12:00:00", 1],
    ["2020-07-01 13:00:00", 2],
  ]);
});
