import { expect, test } from "vitest";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";

const moveOf = useServers();
const SETUP = `
  create table customer (id int primary key); insert into customer values (1);
  create table log (id serial, at int, primary key (id, at)) partition by range (at);
  create table log_1 partition of log for values from (0) to (10);
  create table hen (id int primary key, egg int); create table egg (id int primary key, hen int references hen);
  alter table hen add foreign key (egg) references egg;
  insert into log (at) values (1);`;
const PLAN = { tables: { exclude: ["customer"] } };
const TABLES =
  "select relname::text from pg_class where relnamespace = 'public'::regnamespace and relkind in ('r', 'p', 'S') order by 1";

test("it refuses before Go Live, with a rollback, and while anything depends on the tables", async () => {
  const move = await moveOf({ setup: SETUP, plan: { ...PLAN, rollback: true }, ...PLAIN_ROLE });
  await move.rcdml("run --until bulk-copy");
  await move.fails("purge --yes", 3);
  await move.rcdml("run --yes");
  await move.fails("purge --yes", 3, "rcdml purge --give-up-rollback");
  await move.source.run("create view recent as table log; alter table customer add hen int references hen");
  await move.fails(
    "purge --yes --give-up-rollback",
    3,
    "constraint customer_hen_fkey on table public.customer, view public.recent",
  );
  await move.source.run("drop view recent; alter table customer drop hen");
  await move.fails("purge --give-up-rollback", 3, "Drop 4 tables from the source");
  expect((await move.json("status")).wayBack).not.toBeNull();

  expect(await move.json("purge --yes --give-up-rollback")).toEqual({
    purged: ["public.egg", "public.hen", "public.log", "public.log_1"],
  });
  expect(await move.source.run(TABLES)).toEqual([["customer"]]);
  expect([await move.source.traces(), await move.target.traces(), await move.target.count("log")]).toEqual([[], [], 1]);
  expect(await move.json("purge --yes")).toEqual({ purged: [] });
});

test("it goes on after a kill, and not with a target that lacks the tables", async () => {
  const move = await moveOf({ setup: SETUP, plan: PLAN });
  await move.rcdml("run --yes");
  await (await move.hold("purge --yes", "purge.tables")).kill();
  const { RCDML_TARGET } = move.env;
  move.env.RCDML_TARGET = (await moveOf()).target.url();
  await move.fails("purge --yes", 3, "The target has none of the tables");
  move.env.RCDML_TARGET = RCDML_TARGET;
  await move.rcdml("purge --yes");
  expect([await move.source.run(TABLES), await move.source.traces()]).toEqual([[["customer"]], []]);
});

test("it drops nothing after a rollback", async () => {
  const move = await moveOf({ setup: SETUP, plan: { ...PLAN, rollback: true } });
  await move.rcdml("run --yes", "rollback --yes");
  await move.fails("purge --yes --give-up-rollback", 3);
  await move.rcdml("cleanup --yes");
  await move.attempt("purge --yes");
  expect(await move.source.count("log")).toBe(1);
});
