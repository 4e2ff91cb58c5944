import { chownSync, copyFileSync, cpSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { parse } from "yaml";
import { freePort, serverAccount, sharedFolder, type ThrowawayServer } from "../src/postgres/programs/throwaway.js";
import { idsIn, idsOf, stopReaderAtEnd } from "./features/consumers/downstream.js";
import { bank, Teller } from "./support/bank.js";
import { loneSource } from "./support/copies.js";
import { Database } from "./support/database.js";
import { isInstalled, programsOf } from "./support/installed.js";
import { expectSame, winners } from "./support/matches.js";
import { type Move, startServer, useServers } from "./support/move.js";
import { ALL } from "./support/sample.js";
import { blocksOf, paste } from "./support/shell.js";
import { cloneTest, pgDumpFor } from "./support/tools.js";

function shellOf(move: Move, user?: string) {
  copyFileSync("runbooks/rcdml.yaml", join(move.folder, "rcdml.yaml"));
  return (block: string) =>
    paste(block, move.folder, { SOURCE_URL: move.source.url(user), TARGET_URL: move.target.url(user) });
}

async function expectMigration(move: Move, file: string, blocks: number, user?: string) {
  const teller = new Teller(move.source);
  const run = shellOf(move, user);
  const steps = blocksOf(readFileSync(file, "utf8"));
  expect(steps).toHaveLength(blocks);
  for (const { block, expected } of steps) expect(await run(block)).toContain(expected);
  await teller.expectServed(move);
  await move.expectEqual();
}

describe("on one version", () => {
  const moveOf = useServers();

  if (ALL)
    cloneTest("the cutover run-doc's blocks, pasted in order, are a migration", async () => {
      await expectMigration(await moveOf({ setup: bank() }), "runbooks/cutover.md", 7);
    });

  cloneTest("the matches example runs as it stands", async () => {
    const move = await moveOf();
    const run = shellOf(move);
    cpSync("runbooks/matches", move.folder, { recursive: true });
    const steps = blocksOf(readFileSync("runbooks/matches/README.md", "utf8"));
    expect(steps).toHaveLength(5);
    for (const { block, expected } of steps) expect(await run(block)).toContain(expected);
    await expectSame(
      move,
      winners("score desc, match_id desc"),
      "select person, other, match_id, score from person_match",
    );
  });

  test("the tenant's runbook runs as it stands", async () => {
    const move = await moveOf();
    const run = shellOf(move);
    cpSync("runbooks/tenant", move.folder, { recursive: true });
    const steps = blocksOf(readFileSync("runbooks/tenant/README.md", "utf8"));
    expect(steps).toHaveLength(5);
    for (const { block, expected } of steps) expect(await run(block)).toContain(expected);
    expect([await move.source.count("sale"), await move.target.count("sale")]).toEqual([2940, 3060]);
    expect(readFileSync(join(move.folder, "route-42"), "utf8")).toContain(`:${move.target.server.port}/`);
  });

  cloneTest("the consumers' runbook runs as it stands, and both get every row once", async () => {
    const move = await moveOf({ setup: "create table entry (id int primary key)" });
    const { source, target, folder } = move;
    const reports = new Database(await startServer(15, { wal_retrieve_retry_interval: "100ms" }), "postgres");
    onTestFinished(() => reports.server.remove());
    stopReaderAtEnd(move);
    cpSync("runbooks/consumers", folder, { recursive: true });
    const env = {
      ...{ SOURCE_URL: source.url(), TARGET_URL: target.url(), REPORTS_URL: reports.url(), PGUSER: "postgres" },
      ...{ SOURCE_HOST: "127.0.0.1", SOURCE_PORT: String(source.server.port), SOURCE_DATABASE: source.name },
    };
    const steps = blocksOf(readFileSync("runbooks/consumers/README.md", "utf8"));
    expect(steps).toHaveLength(6);
    for (const [index, { block, expected }] of steps.entries()) {
      expect(await paste(block, folder, env)).toContain(expected);
      await (index === 2 || index === 3 ? target : source).run(`insert into entry values (${index})`);
    }
    const all = [...steps.keys()];
    await expect.poll(() => idsOf(reports, "entry")).toEqual(all);
    await expect.poll(() => idsIn(readFileSync(join(folder, "audit.log"), "utf8"), "entry")).toEqual(all);
  });

  if (ALL)
    cloneTest("the CI job's commands rehearse, and never abort a real migration", async () => {
      const move = await moveOf({ setup: bank(100) });
      const run = shellOf(move);
      const { steps } = parse(readFileSync("runbooks/rehearsal-job.yml", "utf8")).jobs.rehearse;
      const commands: string[] = steps
        .map(({ run }: { run?: string }) => run)
        .filter((line?: string) => line?.startsWith("rcdml "));
      expect(commands).toHaveLength(3);
      for (const command of commands) await run(command);
      expect(JSON.parse(await run("cat rehearsal.json"))).toMatchObject({ ok: true });
      expect(await run("ls rehearsal")).toBe("cutover.md\njunit.xml\nreport.html\n");

      await run("rcdml replicate");
      await run(commands[1]!);
      expect(await move.source.traces()).toHaveLength(4);
    });
});

describe.runIf(isInstalled(13))("from 13 to 18", () => {
  const moveOf = useServers({ versions: [13, 18] });

  cloneTest("the upgrade's blocks, pasted in order, are a migration by the database's owner", async () => {
    const file = "runbooks/major-upgrade.md";
    const move = await moveOf({ user: "app", roles: "create role app login", setup: bank() });
    const [old, fresh] = [...readFileSync(file, "utf8").matchAll(/```sql\n(.*?)\n```/gs)].map(([, sql]) =>
      sql!.split("\n"),
    );
    await move.source.run(...old!);
    await new Database(move.target.server, "postgres").run(
      `drop database ${move.target.name}`,
      "drop role app",
      ...fresh!,
    );
    await expectMigration(move, file, 6, "app");
  });

  cloneTest("those of the upgrade from a copy are one too", async () => {
    const move = await loneSource(bank(), { version: 13 });
    const [host, port, account] = [sharedFolder("rcdml-host-"), await freePort(), serverAccount()];
    if (account) chownSync(host, account.uid, account.gid);
    const url = (name = "app", user = "postgres") => `postgres://${user}@127.0.0.1:${port}/${name}`;
    move.aimAt(new Database({ url } as ThrowawayServer, "app"));
    const env = { SOURCE_URL: move.source.url(), TARGET_URL: url(), PG_DUMP: pgDumpFor(18), PORT: String(port) };
    const onHost = (block: string) => paste(block, host, { ...env, OLD: programsOf(13), NEW: programsOf(18) }, account);
    onTestFinished(async () => {
      await onHost('for data in old new; do "$NEW/pg_ctl" stop -D $data -m immediate || true; done');
      rmSync(host, { recursive: true });
    });
    copyFileSync("runbooks/rcdml.yaml", join(move.folder, "rcdml.yaml"));

    const teller = new Teller(move.source);
    const steps = blocksOf(readFileSync("runbooks/upgrade-from-a-copy.md", "utf8"));
    expect(steps).toHaveLength(8);
    for (const { block, expected } of steps)
      expect(await (block.startsWith("rcdml") ? paste(block, move.folder, env) : onHost(block))).toContain(expected);
    await teller.expectServed(move);
    await move.expectEqual();
    expect(await move.target.major()).toBe(18);
  });
});
