import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type Move, useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();

const AUTH = `create schema auth; create table auth.users (id int primary key, realm text collate "C" default 'main', unique (realm, id));
              insert into auth.users values (1);`;
const plan = { schemas: { exclude: ["auth"] } };
const signUp = (id: number) => `insert into auth.users values (${id});`;

/** Writes to the source after every search that comes before the freeze. */
async function withLastWrite(move: Move, words: string, write: () => Promise<unknown>) {
  const command = await move.hold(words, "downtime.freeze");
  await write();
  return command.release();
}

cloneTest("a row whose parent is missing from an excluded schema stops the cutover, and the rollback", async () => {
  const move = await moveOf({
    ...PLAIN_ROLE,
    plan: { ...plan, rollback: true },
    setup: `${AUTH} create table profile (id int primary key references auth.users); insert into profile values (1);
            create table visit (day int, realm text collate "POSIX", who int, foreign key (realm, who) references auth.users (realm, id) match full) partition by list (day);
            create table visit_1 partition of visit for values in (1); create table visit_2 partition of visit default;
            create unlogged table token (who int references auth.users)`,
    targetSetup: `${AUTH} grant usage on schema auth to mover; grant references on auth.users to mover; alter table auth.users enable row level security`,
  });
  const { said } = await move.fails("check", 3, "mover cannot read all of that on the target");
  await move.target.run(/On the target: (grant usage.*;)/.exec(said)![1]!);
  await move.rcdml("run --until bulk-copy");

  await move.source.run(`${signUp(2)} insert into profile values (2); insert into visit values (1, null, null)`);
  const early = await move.fails(
    "run --yes",
    3,
    /1 row would break .* of public.profile, with no parent in auth.users: \(id\)=\(2\)/,
  );
  expect(early.stderr).not.toMatch("downtime.freeze");
  await move.target.run(signUp(2));

  for (const [id, write, table] of [
    [3, "insert into visit values (2, 'main', 3)", "visit"],
    [4, "update profile set id = 4 where id = 2", "profile"],
    [5, "insert into token values (5)", "token"],
  ] as const) {
    const { code, error } = await withLastWrite(move, "run --yes --reuse-verify", () =>
      move.source.run(signUp(id) + write),
    );
    expect([code, error]).toEqual([3, expect.stringMatching(new RegExp(`of public.${table},.*freeze is lifted`, "s"))]);
    await move.target.run(signUp(id));
  }
  await move.rcdml("run --yes --reuse-verify");

  const back = await withLastWrite(move, "rollback --yes", () =>
    move.target.run(`${signUp(6)} insert into profile values (6)`),
  );
  expect([back.code, back.error]).toEqual([
    3,
    expect.stringMatching(/On the source, 1 row .*public.profile.*rcdml rollback --reuse-verify/s),
  ]);
  await move.source.run(signUp(6));
  await move.rcdml("rollback --reuse-verify --yes");
  await move.expectEqual();
});

test("the freeze searches only the rows that are new, from one command to the next, unless a merge went unnoted", async () => {
  const tables = `${AUTH} create table post (id int primary key, who int references auth.users);
                  create table auth.pin (post int references post);`;
  const move = await moveOf({
    plan: { ...plan, schema: "existing" },
    setup: `${tables} insert into post select n, 1 from generate_series(1, 50000) n`,
    targetSetup: tables,
  });
  const freezeAfter = async (write: string) =>
    expect((await withLastWrite(move, "run --yes --until downtime", () => move.source.run(write))).code).toBe(0);
  const rowsRead = async () => {
    await expect
      .poll(() =>
        move.target.count("pg_stat_activity where application_name ~ '^rcdml' and datname = current_database()"),
      )
      .toBe(0);
    return Number(
      await move.target.value("select seq_tup_read + idx_tup_fetch from pg_stat_user_tables where relname = 'post'"),
    );
  };

  await freezeAfter(`${signUp(2)} insert into post values (0, 2)`);
  const before = await rowsRead();
  await move.rcdml("merge");
  await move.fails("go-live", 3, "(who)=(2)");
  expect((await rowsRead()) - before).toBeLessThan(100);
  await move.target.run(signUp(2));

  await freezeAfter(`${signUp(3)} insert into post values (-1, 3)`);
  await (await move.hold("merge", "merge.record")).kill();
  await move.rcdml("merge");
  await move.fails("go-live", 3, "(who)=(3)");
  await move.target.run(`${signUp(3)} insert into auth.pin values (7)`);

  await freezeAfter("delete from post where id = 7");
  await move.fails("run --yes", 3, "delete those rows of auth.pin");
  await move.target.run("delete from auth.pin");

  await freezeAfter(`${signUp(4)} insert into post values (-2, 4)`);
  await move.rcdml("merge");
  await move.target.run(signUp(4));
  await move.rcdml("go-live");
  await move.expectEqual();
});

test("a transform's table, and one that only the target partitions, are searched too, and a rehearsal warns", async () => {
  const move = await moveOf({
    plan: { ...plan, schema: { file: "target.sql" }, transforms: [{ from: "old", to: "new" }] },
    setup: `${AUTH} create table old (who int primary key references auth.users); create table cut (who int references auth.users)`,
    targetSetup: AUTH,
  });
  writeFileSync(
    join(move.folder, "target.sql"),
    `create table new (who int primary key references auth.users);
     create table cut (who int references auth.users) partition by list (who); create table cut_all partition of cut default`,
  );
  const rehearsal = await move.hold("rehearse", "rehearse.cutover");
  await move.source.run(`${signUp(2)} insert into cut values (2)`);
  const { code, said } = await rehearsal.release();
  expect([code, said]).toEqual([0, expect.stringMatching(/would have stopped here.*public.cut/)]);
  await move.target.run(signUp(2));

  for (const [id, from, into] of [
    [3, "old", "new"],
    [4, "cut", "cut"],
  ] as const) {
    const { code, error } = await withLastWrite(move, "run --yes", () =>
      move.source.run(`${signUp(id)} insert into ${from} values (${id})`),
    );
    expect([code, error]).toEqual([3, expect.stringContaining(`of public.${into},`)]);
    await move.target.run(signUp(id));
  }
  await move.rcdml("run --yes");
  expect([await move.target.count("new"), await move.target.count("cut")]).toEqual([1, 2]);
});
