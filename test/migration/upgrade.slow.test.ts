import { existsSync, readFileSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { describe, expect } from "vitest";
import { bank } from "../support/bank.js";
import type { Database } from "../support/database.js";
import { Feed, parseLines } from "../support/feed.js";
import { expectSame, MATCH_RULE, matches, winners } from "../support/matches.js";
import { type Move, type Scene, useServers } from "../support/move.js";
import { Release } from "../support/release.js";
import { PLAIN_ROLE } from "../support/roles.js";

/** Before a change to what is stored, add the last commit that stores it the earlier way. */
const RELEASES = ["a367446", "4f7b915"];

const moveOf = useServers({ versions: [15, 15] });

const NO_WRITE = "delete from visit where false";

let rounds = 0;

/** A change of key beside an out-of-line value, a sequence, a table with no key, and one that is not logged. */
function write(database: Database) {
  const round = ++rounds;
  return database.run(`
    update account set id = -id, balance = balance + ${round} where code in (500, ${round}, ${1500 - round});
    insert into entry (account, amount) select id, ${round} from account where code = 500;
    delete from entry where id = ${round};
    update visit set agent = '{"round": ${round}}' where account = ${round % 100};
    update cache set n = ${round}`);
}

function bankOf(plan: Scene["plan"] = {}) {
  const setup = `${bank(1500)} create unlogged table cache as select 0 as n`;
  return moveOf({ ...PLAIN_ROLE, setup, plan: { rollback: true, ...plan } });
}

async function expectNoTrace({ source, target }: Move) {
  for (const side of [source, target]) {
    expect(await side.traces()).toEqual([]);
    expect([await side.count("pg_class where relreplident = 'f'"), await side.attempt(NO_WRITE)]).toEqual([0, "ok"]);
  }
}

interface Stop {
  name: string;
  plan?: Scene["plan"];
  /** What the release does after `replicate` and a round of writes. */
  reach(old: Release, move: Move): Promise<unknown>;
  status: { phase: string; frozen?: boolean; sealed?: boolean };
  /** What today's code needs to go live from there. */
  rest: string[];
}

async function copyThenWrite(old: Release, move: Move) {
  await old.run(move, "bulk-copy");
  await write(move.source);
}

const STOPS: Stop[] = [
  {
    name: "after replicate",
    reach: () => Promise.resolve(),
    status: { phase: "replicate" },
    rest: ["run --yes"],
  },
  {
    name: "killed in mid-copy",
    plan: { chunk: "32kB", jobs: 1 },
    reach: async (old, move) => {
      await old.killAt(move, "bulk-copy", /account \(chunk 3 of/);
      expect(await move.target.count("account")).toSatisfy((rows: number) => rows > 0 && rows < 1500);
    },
    status: { phase: "replicate" },
    rest: ["run --yes"],
  },
  {
    name: "with changes staged and not merged",
    reach: async (old, move) => {
      await copyThenWrite(old, move);
      await old.run(move, "replicate");
      expect(await move.target.count("rcdml_staging.changes")).toBeGreaterThan(0);
    },
    status: { phase: "bulk-copy" },
    rest: ["downtime --yes", "merge", "go-live"],
  },
  {
    name: "frozen",
    reach: (old, move) => copyThenWrite(old, move).then(() => old.run(move, "downtime --yes")),
    status: { phase: "downtime", frozen: true },
    rest: ["merge", "go-live"],
  },
  {
    name: "merged",
    reach: (old, move) => copyThenWrite(old, move).then(() => old.run(move, "run --yes --until merge")),
    status: { phase: "merge", frozen: true },
    rest: ["go-live"],
  },
  {
    name: "sealed, and killed before it recorded that",
    reach: (old, move) => copyThenWrite(old, move).then(() => old.killAt(move, "run --yes", "go-live.record")),
    status: { phase: "merge", sealed: true },
    rest: ["run --yes"],
  },
  {
    name: "live",
    reach: async (old, move) => {
      await old.run(move, "run --yes");
      await write(move.target);
      await old.run(move, "merge");
    },
    status: { phase: "go-live", sealed: true },
    rest: [],
  },
];

describe.each(RELEASES)("what release %s left", (commit) => {
  const old = new Release(commit);

  async function leftAt({ plan, reach }: Stop) {
    const move = await bankOf(plan);
    await old.run(move, "replicate");
    await write(move.source);
    await reach(old, move);
    return move;
  }

  for (const stop of STOPS)
    old.test(`a migration ${stop.name} goes live, rolls back and is cleaned up`, async () => {
      const move = await leftAt(stop);
      const { source, target } = move;
      const [status, check] = await Promise.all([move.json("status"), move.json("check")]);
      expect(status).toMatchObject({ sealed: false, ...stop.status, blockers: [] });
      expect(check).toMatchObject({ ok: true, blockers: [] });
      if (stop.status.frozen || stop.status.sealed) expect(await source.attempt(NO_WRITE)).toBe("25006");
      else await write(source);

      if (stop.rest.length > 0) {
        await move.rcdml(...stop.rest);
        await move.expectEqual();
      }
      expect(await source.attempt(NO_WRITE)).toBe("25006");
      await write(target);
      const written = await target.contents();
      expect(await move.json("rollback --yes")).toMatchObject({ rolledBack: true });
      expect([await source.contents(), await target.contents()]).toEqual([written, written]);
      expect([await source.attempt(NO_WRITE), await target.attempt(NO_WRITE)]).toEqual(["ok", "25006"]);
      await move.rcdml("cleanup --unseal --yes");
      await expectNoTrace(move);
    });

  old.test("a rollback that was killed with both sides sealed is finished", async () => {
    const move = await bankOf();
    await old.run(move, "run --yes");
    await write(move.target);
    await old.killAt(move, "rollback --yes", "go-live.record");
    expect([await move.source.attempt(NO_WRITE), await move.target.attempt(NO_WRITE)]).toEqual(["25006", "25006"]);
    await move.rcdml("rollback --yes");
    await move.expectEqual();
    expect(await move.source.attempt(NO_WRITE)).toBe("ok");
    await move.rcdml("cleanup --unseal --yes");
    await expectNoTrace(move);
  });

  old.test("a frozen migration is still that release's after status and check, and can be aborted", async () => {
    const move = await bankOf();
    const before = await move.source.contents();
    await old.run(move, "run --yes --until downtime");
    await move.rcdml("status", "check");
    expect(JSON.parse(await old.run(move, "status --json"))).toMatchObject({ phase: "downtime", frozen: true });
    expect(await move.json("abort --yes")).toEqual({ aborted: true, targetReached: true });
    expect(await move.source.contents()).toEqual(before);
    await expectNoTrace(move);
  });

  if (commit === RELEASES[0])
    old.test("a change that it did not see is found, and the password that it kept is wiped", async () => {
      const move = await moveOf({
        setup: `create table t (id int primary key, at timestamp); create function f() returns int language sql as 'select 1';
              create extension postgres_fdw; create server far foreign data wrapper postgres_fdw;
              create user mapping for public server far options (password 'hunter2')`,
      });
      await old.run(move, "run --until bulk-copy");
      await move.source.run("alter function f parallel safe");
      await old.run(move, "merge");
      expect((await move.rcdml("merge")).said).toMatch("Made function public.f");
      expect(
        await move.target.run(
          "select format, (select count(*) from rcdml.tasks where work::text ~ 'hunter2') from rcdml.migration",
        ),
      ).toEqual([[3, "0"]]);
      await move.source.run("alter table t add v int default 1; alter table t rename to u");
      expect((await move.rcdml("merge")).said).not.toMatch("Copied");
      await move.finish({ schemas: true });
    });

  if (commit === RELEASES[0])
    old.test("timestamps that it took for UTC go on being taken so", async () => {
      const move = await moveOf({
        setup:
          "alter database :db set timezone = 'Asia/Tokyo'; create table t (at timestamp); insert into t values ('2020-01-01')",
        targetSetup: "create table t (at timestamptz)",
        plan: { schema: "existing" },
      });
      await old.run(move, "run --until bulk-copy");
      await move.source.run("insert into t values ('2020-01-02')");
      await move.rcdml("run --yes");
      expect(await move.target.run("select at::text from t order by 1")).toEqual([
        ["2020-01-01 00:00:00+00"],
        ["2020-01-02 00:00:00+00"],
      ]);
    });

  old.test("its verified target gets its guard and its watch, and stays verified", async () => {
    const table = "create table t (id int primary key, v int);";
    const move = await moveOf({ setup: table, targetSetup: table, plan: { schema: "existing" } });
    await old.run(move, "run --until bulk-copy", "verify");
    expect(await move.json("merge")).toMatchObject({ verified: true });
    expect(await move.target.attempt("insert into t values (1)")).toBe("25006");
    await move.source.run("create unique index one_v on t (v)");
    expect((await move.rcdml("run --reuse-verify --yes")).said).not.toMatch("Comparing");
    expect(await move.target.count("pg_class where relname = 'one_v'")).toBe(1);
  });

  old.test("its history is in the run-doc and the report, and its finished migration is cleaned up", async () => {
    const move = await bankOf({ rollback: false });
    await old.run(move, "rehearse", "run --yes");
    const { said, stdout } = await move.rcdml("rundoc");
    expect(said).not.toMatch("passed over");
    expect(stdout).toMatch("only 1 rehearsal");
    expect(stdout).toMatch(/\d m?s \(rehearsal \d{4}-/);
    for (const [back, kind] of ["run", "rehearsal"].entries()) {
      expect((await move.rcdml(`report --back ${back}`)).stdout).toMatch(`on the ${kind}`);
      expect(readFileSync(join(move.folder, "rcdml-report.html"), "utf8")).toMatch(/public\.account.*1,500/s);
    }
    await move.rcdml("cleanup --yes");
    expect([await move.target.traces(), await move.source.attempt(NO_WRITE)]).toEqual([[], "25006"]);
    await move.rcdml("cleanup --unseal --yes");
    await expectNoTrace(move);
  });

  old.test("its extract, with a repair in it, is reloaded with the source's rows unread", async () => {
    const move = await bankOf({ rollback: false, extract: "extract", chunk: "32kB", jobs: 1 });
    await old.killAt(move, "run --yes", /account \(chunk 3 of/);
    await write(move.source);
    await old.run(move, "bulk-copy");
    expect(readFileSync(join(move.folder, "extract", "manifest.json"), "utf8")).toMatch(/"holds": ?"keys"/);
    await write(move.source);
    await old.run(move, "merge");
    // The upgrade reads the source's schema, which the lock below would hold up.
    await move.rcdml("merge");

    await move.target.tamper("truncate account, entry, visit");
    const locker = await move.source.session();
    await locker.query("begin; lock account, entry, visit");
    await move.rcdml("bulk-copy --reload");
    await locker.end();
    await write(move.source);
    await move.finish({ schemas: true });
  });

  old.test("its rules go on merging, and are changed by a reload of its extract", async () => {
    const plan = { schema: "existing", extract: "extract", transforms: [MATCH_RULE] };
    const move = await moveOf({ ...matches(600), plan });
    const rematch = () =>
      move.source
        .run(`insert into match (person1, person2, score) select person1, person2, -id from match where id < 20;
                       delete from match where id % 50 = ${++rounds % 50}`);
    await rematch();
    await old.run(move, "run --until bulk-copy");
    await rematch();
    await old.run(move, "merge");
    await rematch();
    await move.rcdml("merge");
    const kept = await expectSame(move, winners(), "table person_match");
    const count = 2 * (await move.source.count("match")) - kept;
    expect(await move.json("duplicates")).toMatchObject({ tables: [{ count }] });

    move.setPlan({ transforms: [{ ...MATCH_RULE, dedupe: { ...MATCH_RULE.dedupe, keep: "match_id" } }] });
    await move.rcdml("bulk-copy --reload");
    await rematch();
    await move.rcdml("run --yes", "cleanup --unseal --yes");
    await expectSame(move, winners("match_id"), "table person_match");
    expect([await move.source.traces(), await move.target.traces()]).toEqual([[], []]);
  });

  old.test("it can still drop a slot that today's code made", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: "create table bag (n int)" });
    const feed = new Feed(move);
    await feed.run("--create-slot");
    await old.run(move, feed.words("--drop-slot"));
    expect([
      await move.source.count("pg_publication"),
      await move.source.count("pg_class where relreplident = 'f'"),
    ]).toEqual([0, 0]);
  });

  old.test("its stream file goes on with each change once, and its slot is dropped with no trace", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: "create table bag (n int)" });
    const feed = new Feed(move);
    const path = join(move.folder, "out");
    const read = () => (existsSync(path) ? readFileSync(path, "utf8") : "");
    await old.run(move, feed.words("--create-slot"));
    await move.source.run("insert into bag values (1)");
    await old.run(move, feed.words(`-f out -E ${await feed.logEnd()}`));

    // These reach the file and not its position file, and the last line is torn.
    await move.source.run("insert into bag values (2)", "update bag set n = 3 where n = 2");
    const stream = old.start(move, feed.words("-f out -F 1000"));
    await expect.poll(() => parseLines(read())).toHaveLength(3);
    await stream.kill();
    const whole = read();
    truncateSync(path, whole.length - 20);

    await move.source.run("insert into bag values (4)");
    expect((await feed.run(`-f out -E ${await feed.logEnd()}`)).stderr).not.toMatch('"type":"warning"');
    expect(read().slice(0, whole.length)).toBe(whole);
    expect(parseLines(read()).map(({ op, after }) => op + after.n)).toEqual(["c1", "c2", "u3", "c4"]);
    await feed.run("--drop-slot");
    expect(await move.source.value("select relreplident from pg_class where relname = 'bag'")).toBe("d");
    expect([await move.source.count("pg_publication"), await feed.state("true")]).toEqual([0, undefined]);
  });
});
