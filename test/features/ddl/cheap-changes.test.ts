import { expect } from "vitest";
import { DEBIAN, wal2jsonTest } from "../../support/debian.js";
import { type Move, useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { ALL, slow } from "../../support/sample.js";
import { cloneTest } from "../../support/tools.js";
import { expectSameRows, filesOf, rowsRead, SHOP } from "./shop.js";

const moveOf = useServers({ settings: process.env.VERSIONS ? {} : DEBIAN.settings });

/** One after another. `after` comes after a merge. */
const CHEAP: Record<string, { change: string[]; after?: string; reads?: number }> = {
  "a column with no default": {
    change: ["alter table item add a int; alter table visit add a int; alter table log add a int"],
  },
  "a column with a constant default, which then changes": {
    change: [
      "alter table item add b text not null default 'it''s'; alter table visit add b int[] default '{1,2}'; alter table log add b int default 3",
      "alter table item alter b set default 'later'; alter table log alter b drop default",
    ],
  },
  "a dropped column": { change: ["alter table item drop a; alter table visit drop a; alter table log drop a"] },
  "a renamed column": {
    change: ["alter table item rename name to title; alter table visit rename b to c; alter table log rename b to c"],
  },
  "two columns that trade names": {
    change: ["alter table item rename b to z; alter table item rename note to b; alter table item rename z to note"],
  },
  "a column that is dropped and added again": {
    change: ["alter table item drop b", "alter table item add b text default 'new'"],
  },
  // Nothing in the log tells the old column from the new, so the rows that were written are read again.
  "the last column dropped and added again": {
    change: ["alter table item drop b; alter table item add b text default 'newer'"],
    reads: 10,
  },
  "a column that comes and goes": {
    change: ["alter table visit add passing int default 1", "alter table visit drop passing"],
  },
  "a wider varchar and numeric": {
    change: [
      `drop view cheap; alter table item alter title type varchar(80), alter price type numeric(12, 2); alter table log alter v type text;
       create view cheap as select id, title as name from item where price < 5`,
    ],
  },
  "a timestamp that gains its zone, in UTC": {
    change: ["alter table visit add at timestamp default '2020-01-02 03:04'"],
    after: "alter table visit alter at type timestamptz; delete from visit where item = 1",
  },
  "an enum's new label": {
    change: ["alter type size add value 'm' before 'l'", "update item set size = 'm' where id = 9"],
  },
  "renamed tables": {
    change: ["alter table item rename to thing; alter table log1 rename to first"],
    after: "alter table thing rename to item",
  },
  "a renamed schema": { change: ["alter schema shop rename to store"], after: "alter schema store rename to shop" },
  "a table in another schema": {
    change: ["alter table item set schema public"],
    after: "alter table item set schema shop",
  },
  "indexes and constraints": {
    change: [
      "update item set price = 1 where price > 2900; delete from visit where item = 7",
      `alter table item add check (price <= 2900), alter size set not null, add unique (title, id); create index on log (v);
       alter table visit add check (item <> 7), add foreign key (item) references item not valid; alter index by_name rename to by_title`,
    ],
  },
  "views, functions, triggers and grants": {
    change: [
      `create or replace function label(n int) returns text language sql as $$ select 'new' $$; alter table visit alter agent set default label(1);
       create function keep() returns trigger language plpgsql as $$ begin return new; end $$;
       create trigger kept before update on item for each row execute function keep();
       create view dear as select * from cheap; grant select on item, dear to public; comment on column item.size is 'c'`,
    ],
  },
  "a dropped key": {
    change: [
      "alter table log drop constraint log_pkey",
      "alter table first replica identity full; alter table log2 replica identity full",
    ],
  },
  "a detached partition": { change: ["alter table log detach partition log2"] },
  "an attached partition": { change: ["alter table log attach partition log2 for values from (100000) to (300000)"] },
};

const AS_OWNER =
  "select set_config('role', pg_get_userbyid(datdba), false) from pg_database where datname = current_database()";

let writes = 0;
const write = () => `
  insert into item (size) values ('l'); update item set price = 2 where id = ${(writes += 1) + 100};
  insert into visit (item) values (1); update visit set agent = 'seen' where item = ${writes + 100}; delete from visit where item = ${writes + 1000};
  insert into log (id) values (${60 * writes + 1}); update log set v = 'seen' where id = ${60 * writes}`;

async function expectCheap(move: Move, name: string, statements: string[], reads = 0) {
  // A table with no identity takes no update.
  for (const sql of ["", ...statements]) {
    await move.source.run(AS_OWNER, `set search_path = shop, store, public; ${sql}`);
    await move.source.attempt(
      `set search_path = shop, store, public; ${write().replace(/(into|update) item/g, `$1 ${/to thing/.test(sql) ? "thing" : "item"}`)}`,
    );
  }
  const [files, read] = [await filesOf(move), await rowsRead(move)];
  await move.rcdml("merge");
  expect((await rowsRead(move)) - read, name).toBeLessThanOrEqual(reads);
  const now = await filesOf(move);
  expect(files.filter((file) => !now.includes(file)).length, name).toBe(name === "a dropped key" ? 2 : 0);
  await expectSameRows(move);
}

async function expectAllCheap(move: Move) {
  await move.rcdml("run --until bulk-copy");
  for (const [name, { change, after, reads }] of Object.entries(CHEAP)) {
    await expectCheap(move, name, change, reads);
    if (after) await expectCheap(move, name, [after]);
  }
}

slow(cloneTest)(
  "each cheap change keeps the target's files, and reads no row of the source",
  async () => {
    const move = await moveOf({ setup: SHOP, ...(process.env.VERSIONS ? {} : PLAIN_ROLE) });
    await expectAllCheap(move);
    await move.finish({ schemas: true });
  },
  300_000,
);

slow(wal2jsonTest)(
  "so it is with wal2json and an extract, which can still be reloaded",
  async () => {
    const move = await moveOf({ setup: SHOP, plan: { plugin: "wal2json", extract: "extract" } });
    await expectAllCheap(move);
    await move.rcdml("bulk-copy --reload");
    await move.finish({ schemas: true });
  },
  300_000,
);

cloneTest("several cheap changes between two looks are followed, logged, and copy nothing", async () => {
  const move = await moveOf({ setup: SHOP });
  await move.rcdml("run --until bulk-copy");
  await expectCheap(
    move,
    "several",
    Object.values(CHEAP)
      .slice(0, 2)
      .flatMap(({ change }) => change),
  );
  await move.source.run("alter table shop.item rename note to remark; alter table shop.visit rename to call");
  expect(await move.json("status")).toMatchObject({
    blockers: [],
    warnings: [{ problem: expect.stringContaining("shop.call was renamed") }],
  });
  expect((await move.rcdml("merge")).said).toMatch(
    "Renamed table shop.visit to shop.call. Altered shop.item (renamed note to remark).",
  );
  await move.finish({ schemas: ALL });
});
