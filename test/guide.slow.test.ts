import { spawn } from "node:child_process";
import { once } from "node:events";
import { appendFileSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stripVTControlCharacters } from "node:util";
import { describe, expect, onTestFinished } from "vitest";
import { freePort } from "../src/postgres/programs/throwaway.js";
import { bank, Teller } from "./support/bank.js";
import { RCDML } from "./support/command.js";
import { Database } from "./support/database.js";
import { isInstalled } from "./support/installed.js";
import { Move, useServers } from "./support/move.js";
import { PLAIN_ROLE } from "./support/roles.js";
import { commandsOf, NOT_RUN, onlyCommandOf, stepsOf } from "./support/shell.js";
import { findProgram, needing, pgDump } from "./support/tools.js";

const guideTest = needing("postgresql-client-15 and bsdutils", pgDump && findProgram("script"));

/** Figures differ from run to run, and with them units, plurals, alignment and where a line wraps. */
function withoutFigures(text: string) {
  return text
    .replace(/\d(?:[\d,.:]*\d)?(?: (?:ms|s|min|[kMG]?B|bytes)\b)?/g, "#")
    .replace(/(# \w+)s\b/g, "$1")
    .replace(/\s+/g, " ")
    .trim();
}

/** The lines of `shown` that were not printed, or not in that order. A line of dots stands for any lines. */
function missingFrom(printed: string, shown: string) {
  let rest = withoutFigures(printed);
  return shown.split("\n").filter((line) => {
    const wanted = line === "..." ? "" : withoutFigures(line);
    const at = rest.indexOf(wanted);
    if (at >= 0) rest = rest.slice(at + wanted.length);
    return at < 0;
  });
}

/** Pastes a block into a terminal of 80×24, and answers yes to any question. */
function pasteInTerminal(block: string, move: Move) {
  const hosts = { "old-host:5432": move.source, "new-host:5432": move.target };
  const names = Object.entries(hosts).map(([name, { server }]) => [name, `127.0.0.1:${server.port}`] as const);
  const commands = names.reduce((text, [name, address]) => text.replaceAll(name, address), block);
  const script = `rcdml() { "$NODE" "$RCDML" "$@"; }; set -e; stty cols 80 rows 24\n${commands}`;
  const { PATH, PG_DUMP } = process.env;
  const child = spawn("script", ["--quiet", "--return", "--command", script, "/dev/null"], {
    cwd: move.folder,
    env: { PATH, PG_DUMP, RCDML, NODE: process.execPath, SHELL: "/bin/bash", TERM: "xterm", HOME: move.folder },
  });
  onTestFinished(() => void child.kill());
  let raw = "";
  let answered = 0;
  child.stdout.setEncoding("utf8").on("data", (text) => {
    raw += text;
    for (; answered < raw.split("[y/N]").length - 1; answered++) child.stdin.write("y\n");
  });
  return {
    exitCode: once(child, "close").then(([code]) => code),
    printed: () =>
      names.reduce((text, [name, address]) => text.replaceAll(address, name), stripVTControlCharacters(raw)),
  };
}

class AsApplication extends Database {
  override url() {
    return super.url("app");
  }
}

/** What the guide's reader starts with: a live database on one server, and nothing on the other. */
async function liveShop(servers: Move) {
  await servers.source.run("create role app login", "create database shop owner app");
  const move = new Move(new Database(servers.source.server, "shop"), new Database(servers.target.server, "shop"));
  const application = new AsApplication(move.source.server, "shop");
  await application.run(bank());
  const teller = new Teller(application);
  onTestFinished(async () => {
    await teller.stop();
    await Promise.all([application.close(), move.close()]);
  });
  return { move, teller, admins: servers };
}

type Step = ReturnType<typeof stepsOf>[number];

/** Does as a reader would: plans are added to rcdml.yaml, and commands are pasted. */
class Reader {
  /** The exit code of the command that was left running. */
  following: Promise<number> | undefined;
  private exported = "";

  constructor(
    private readonly move: Move,
    private readonly sql: (block: string) => unknown = (block) => move.source.run(block),
  ) {}

  /** One who has done the guide's first two steps. */
  static async withPlan(
    move: Move,
    { rollback = true, sql }: { rollback?: boolean; sql?: (block: string) => unknown } = {},
  ) {
    rmSync(join(move.folder, "rcdml.yaml"), { force: true });
    const reader = new Reader(move, sql);
    const { RCDML_SOURCE, RCDML_TARGET } = move.env;
    await reader.type(`export SOURCE_URL=${RCDML_SOURCE}\nexport TARGET_URL=${RCDML_TARGET}\nrcdml init\n`);
    const plan = stepsOf("docs/guide.md").find(({ language }) => language === "yaml")!;
    await reader.follow([rollback ? plan : { ...plan, block: plan.block.replace("rollback: true\n", "") }]);
    return reader;
  }

  type(block: string) {
    return this.follow([{ language: "sh", block, shown: "" }]);
  }

  async follow(steps: Step[]) {
    expect(steps).not.toEqual([]);
    for (const { language, block, shown } of steps) {
      if (NOT_RUN.test(block)) continue;
      if (language === "sql") await this.sql(block);
      else if (language === "yaml") appendFileSync(join(this.move.folder, "rcdml.yaml"), block);
      else {
        const { exitCode, printed } = pasteInTerminal(this.exported + block, this.move);
        this.exported += (block.match(/^export .*\n/gm) ?? []).join("");
        if (block.endsWith("--follow\n")) {
          this.following = exitCode;
          await expect.poll(() => missingFrom(printed(), shown), { timeout: 120_000 }).toEqual([]);
        } else {
          expect(await exitCode, printed()).toBe(0);
          expect(missingFrom(printed(), shown), printed()).toEqual([]);
        }
      }
    }
  }
}

const TABLE = "create table orders (id int primary key); insert into orders values (1)";

/** The role `app` gets in only by the lines that the manual gives, here with no password. */
async function admitAsShown({ source, target }: Move) {
  const lines = onlyCommandOf("docs/preparing.md").match(/^host .*/gm)!;
  for (const [at, side] of [source, target].entries()) {
    const file = join(side.server.data, "pg_hba.conf");
    const line = lines[at]!.replace("10.0.0.5", "127.0.0.1").replace("scram-sha-256", "trust");
    writeFileSync(file, `${line}\nhost all,replication app all reject\n${readFileSync(file, "utf8")}`);
    await side.reload();
  }
}

describe("on servers that are new to rcdml", () => {
  const moveOf = useServers();

  guideTest("the guide's blocks, pasted in order, are a migration, and print what the guide shows", async () => {
    const { move, teller, admins } = await liveShop(await moveOf());
    await admitAsShown(admins);
    const reader = new Reader(move, (block) =>
      admins[block.startsWith("-- On the source") ? "source" : "target"].run(...block.trim().split(/(?<=;)\n/)),
    );
    await reader.follow(stepsOf("docs/guide.md"));

    expect(await reader.following).toBe(0);
    await teller.expectServed(move);
    await move.expectEqual();
    expect(readFileSync(join(move.folder, "database.env"), "utf8")).toBe(`DATABASE_URL=${move.target.url("app")}\n`);
    expect(await move.target.traces()).toEqual([]);
    expect(await move.source.attempt("delete from visit")).toBe("25006");
  });

  guideTest("so is the README's", async () => {
    const { source, target } = await moveOf();
    await source.run("create role owner login superuser", "create database store owner owner");
    await target.run("create role owner login superuser");
    const move = new Move(new Database(source.server, "store"), new Database(target.server, "store"));
    onTestFinished(() => move.close());
    await move.source.run(TABLE);
    const { block } = stepsOf("README.md").at(-1)!;
    await new Reader(move).type(block.replaceAll("app@", "owner@").replaceAll("/shop", "/store"));
    await move.expectEqual();
  });
});

describe.runIf(isInstalled(13) && isInstalled(18))("from 13 to 18", () => {
  const moveOf = useServers({ versions: [13, 18] });

  guideTest("the upgrade's page is one", async () => {
    const move = await moveOf({ setup: TABLE });
    await (await Reader.withPlan(move)).follow(stepsOf("docs/upgrade.md"));
    await move.expectEqual();
  });
});

describe("on one version", () => {
  const moveOf = useServers();
  const tablesOf = async (side: Database) =>
    (await side.run("select schemaname || '.' || relname from pg_stat_user_tables order by 1")).flat();

  guideTest("a split takes its tables out of the source", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: `${TABLE}; create table event as select 1 as id` });
    await (await Reader.withPlan(move)).follow(stepsOf("docs/splitting.md", "Splitting"));
    expect(await tablesOf(move.source)).toEqual(["public.orders"]);
    expect([await tablesOf(move.target), await move.target.count("event")]).toEqual([["public.event"], 1]);
  });

  guideTest("a merge puts its tables beside the target's", async () => {
    const move = await moveOf({ ...PLAIN_ROLE, setup: TABLE, targetSetup: `${TABLE}, (2)` });
    await (await Reader.withPlan(move)).follow(stepsOf("docs/splitting.md", "Merging"));
    expect([await move.target.count("billing.orders"), await move.target.count("public.orders")]).toEqual([1, 2]);
  });

  guideTest("the transform keeps each pair's newest match", async () => {
    const move = await moveOf({
      ...PLAIN_ROLE,
      setup:
        "create table match (id bigserial primary key, person1 int, person2 int); insert into match values (1, 7, 8), (2, 8, 7)",
    });
    const reader = await Reader.withPlan(move, {
      rollback: false,
      sql: (block) => writeFileSync(join(move.folder, "target.sql"), block),
    });
    await reader.follow(stepsOf("docs/transforms.md"));
    expect(await move.target.run("table person_match order by 1")).toEqual([
      [7, 8, "2"],
      [8, 7, "2"],
    ]);
  });

  guideTest("the commands for running a move work one after another", async () => {
    const move = await moveOf({ setup: TABLE });
    const reader = await Reader.withPlan(move);
    await reader.follow(commandsOf("docs/rehearsals.md"));
    await reader.type("rcdml run --until bulk-copy");
    await reader.follow(commandsOf("docs/large-databases.md"));
    await move.source.run("alter table orders add note text");
    await reader.follow(commandsOf("docs/schema-changes.md"));
    await reader.follow(commandsOf("docs/cutover.md"));
    await move.expectEqual();
    expect(await move.json("status")).toMatchObject({ rolledBack: true });
  });

  guideTest("the pipeline cuts over", async () => {
    const move = await moveOf({ setup: TABLE });
    const block = onlyCommandOf("docs/operating.md");
    await (await Reader.withPlan(move)).type(`${block}rcdml cleanup\nwait $!`);
    await move.expectEqual();
    expect(await move.source.attempt("delete from orders")).toBe("25006");
  });

  guideTest("the commands of recovery give up, repair, lift a freeze and do without the source", async () => {
    const move = await moveOf({ setup: TABLE });
    const reader = await Reader.withPlan(move);
    const [abort, repair, withoutSource, lift, ...others] = commandsOf("docs/recovery.md");
    expect(others).toEqual([]);
    await reader.type("rcdml run --until bulk-copy");
    await reader.follow([abort!]);
    expect([await move.source.traces(), await tablesOf(move.target)]).toEqual([[], []]);

    await reader.type("rcdml run --until bulk-copy");
    await move.target.tamper("delete from orders");
    await reader.follow([repair!]);
    await reader.type("rcdml downtime");
    await reader.follow([lift!]);
    expect(await move.source.attempt("delete from orders where false")).toBe("ok");

    await reader.type(`export SOURCE_URL=postgres://postgres@127.0.0.1:${await freePort()}/${move.source.name}\n`);
    await reader.follow([withoutSource!]);
    expect(await move.target.run("insert into orders values (2)", "table orders")).toEqual([[1], [2]]);
  });

  guideTest("the stream's commands write a change to the file, and leave no slot", async () => {
    const move = await moveOf({ setup: TABLE });
    const reader = await Reader.withPlan(move);
    const [create, ...rest] = commandsOf("docs/stream.md").flatMap(({ block }) => block.trim().split("\n"));
    await reader.type(create!);
    await move.source.run("insert into orders values (2)");
    const end = await move.source.value("select pg_current_wal_lsn()");
    await reader.type(rest.join("\n").replace("# until Ctrl-C", `--endpos ${end}`));
    expect(JSON.parse(readFileSync(join(move.folder, "changes.jsonl"), "utf8"))).toMatchObject({ after: { id: 2 } });
    expect(await move.source.count("pg_replication_slots where slot_name = 'feed'")).toBe(0);
  });

  // It comes last, since it seals and copies every database of these servers.
  guideTest("a whole server moves", async () => {
    const move = await moveOf({ setup: TABLE });
    expect(commandsOf("docs/splitting.md"), "one for each of the three tests").toHaveLength(3);
    await move.source.run("create database second");
    await new Database(move.source.server, "second").run(TABLE);
    await (await Reader.withPlan(move)).follow(stepsOf("docs/splitting.md", "A whole server"));
    await move.expectEqual();
    expect(await new Database(move.target.server, "second").count("orders")).toBe(1);
  });
});
