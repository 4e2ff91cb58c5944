import { expect, test } from "vitest";
import { useServers } from "../support/move.js";
import { PLAIN_ROLE } from "../support/roles.js";
import { cloneTest } from "../support/tools.js";

const moveOf = useServers();
const TABLES = `
  create table doc (id int primary key, slug text constraint one_slug unique, owner name);
  create table draft (id int primary key, slug text);
  alter table doc enable row level security; create policy own on doc using (owner = current_user);
  create function stamp() returns trigger language plpgsql as 'begin return new; end';`;
const DOCS = `${TABLES} insert into doc values (1, 'a', 'ada');`;

const SPOILING: [string, string, string][] = [
  ["alter table doc disable row level security", "public.doc", "alter table doc enable row level security"],
  ["alter table doc drop constraint one_slug", "one_slug", "alter table doc add constraint one_slug unique (slug)"],
];

for (const schema of ["clone", "existing"])
  cloneTest(`with schema: ${schema}, what is changed on the target inside the freeze stops the seal`, async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup: DOCS,
      ...(schema === "existing" && { targetSetup: `set role mover; ${TABLES}`, plan: { schema } }),
    });
    for (const [spoil, name, mend] of SPOILING) {
      await move.rcdml("run --reuse-verify --yes --until merge");
      await move.target.run(spoil);
      await move.fails("go-live", 3, name, "The freeze is lifted");
      await move.target.run(mend);
    }
    await move.rcdml("run --reuse-verify --yes --until merge");
    await move.target.run("create index by_owner on doc (owner)", "vacuum full doc");
    await move.rcdml("go-live");
    await move.expectEqual();
  });

cloneTest(
  "a policy or a trigger that only a clone has stops the cutover, unless --no-verify says that it is meant",
  async () => {
    const move = await moveOf({ setup: DOCS });
    await move.rcdml("run --until bulk-copy");
    await move.target.run(
      "create policy anyone on doc using (true); create trigger stamp before insert on draft for each row execute function stamp()",
    );
    await move.fails(
      "run --yes",
      3,
      "the policy anyone of public.doc",
      "the trigger stamp of public.draft",
      "were added there",
    );
    await move.rcdml("run --yes --no-verify --until merge");
    await move.target.run("alter table doc disable row level security");
    await move.rcdml("go-live");
  },
);

cloneTest("a view that reads two tables the other way round is no copy of the source's", async () => {
  const view = (first: string, second: string) =>
    `create or replace view slugs as select a.slug from ${first} a left join ${second} b using (id)`;
  const move = await moveOf({ setup: `${DOCS} ${view("doc", "draft")}` });
  const copy = await move.hold("run --until bulk-copy", "bulk-copy.rows");
  await move.target.run(view("draft", "doc"));
  await copy.release();
  await move.fails("run --yes", 3, "public.slugs was changed");
  await move.rcdml("bulk-copy --redo");
  await move.finish({ schemas: true });
});

for (const ddl of ["follow", "stop"])
  cloneTest(`with ddl: ${ddl}, a rollback stops for what the old source has lost since Go Live`, async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: DOCS, plan: { rollback: true, ddl } });
    await move.rcdml("run --until bulk-copy");
    await move.target.run("create view only_here as select 1");
    await move.rcdml("run --yes");
    for (const [spoil, name, mend] of SPOILING) {
      await move.source.run(spoil);
      await move.fails("rollback --yes", 3, name, "The source's definitions");
      await move.source.run(mend);
    }
    await move.rcdml("rollback --yes");
    expect(await move.source.attempt("insert into doc values (2, 'a', 'bob')")).toBe("23505");
  });

test("checks that read the clock or a table are valid again on the source after a rollback", async () => {
  const move = await moveOf({
    setup: `${DOCS} alter table doc add made timestamptz check (made <= now());
            create function is_known(int) returns boolean language sql stable as 'select exists (select from public.doc where id = $1)';
            alter table draft add check (is_known(id))`,
    plan: { rollback: true },
  });
  await move.rcdml("run --yes");
  await move.target.run("insert into doc values (2, 'b', 'bob', now()); insert into draft values (2, 'c')");
  await move.rcdml("verify", "rollback --yes");
  expect(await move.source.count("pg_constraint where not convalidated")).toBe(0);
  await move.expectEqual();
});

cloneTest("and when the old source is unsealed with no rollback", async () => {
  const move = await moveOf({
    setup: `${DOCS} alter table doc add made date check (made <= current_date)`,
    plan: { rollback: true },
  });
  await move.rcdml("run --yes", "verify");
  await move.finish({ schemas: true });
});

cloneTest("--redo restores an enum's labels and a view's security", async () => {
  const move = await moveOf({
    setup: `${DOCS} create type state as enum ('doc'); create type size as enum ('s'); create table card (state state, size size);
            insert into card values ('doc', 's'); create view mine with (security_barrier) as table doc`,
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.run(
    "alter type state rename value 'doc' to 'other'; alter type size add value 'm'; alter view mine reset (security_barrier)",
  );
  await move.fails("run --yes", 3, "type public.state", "type public.size", "public.mine", "rcdml bulk-copy --redo");
  await move.rcdml("bulk-copy --redo");
  await move.finish({ schemas: true });
});
