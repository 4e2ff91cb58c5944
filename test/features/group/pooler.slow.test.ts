import { readFileSync, writeFileSync } from "node:fs";
import { describe, expect, onTestFinished } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { Bouncer } from "../../support/bouncer.js";
import { Database } from "../../support/database.js";
import { groupOf } from "../../support/group.js";
import { useServers } from "../../support/move.js";
import { findProgram, needing } from "../../support/tools.js";

const { servers } = useServers();
const poolerTest = needing("pgbouncer", findProgram("pgbouncer"));

async function behindFallback(plan: Record<string, unknown>) {
  const group = await groupOf(servers, 3, { setup: bank(200), plan: { rollback: true, ...plan } });
  const bouncer = await Bouncer.start(servers[0]!.port, "postgres");
  onTestFinished(() => bouncer.remove());
  writeFileSync(bouncer.file, `* = host=127.0.0.1 port=${servers[0]!.port} pool_size=9\n`);
  await bouncer.command("RELOAD");
  group.setPlan({ switch: { pgbouncer: { ...bouncer.plan, database: "*" } } });
  await group.rcdml("prepare", "check");
  expect(
    (await group.json("check")).warnings.filter(({ code }) => code === "pgbouncer").map(({ problem }) => problem),
  ).toEqual(expect.not.arrayContaining([expect.stringContaining("also sends")]));
  const session = (name: string) => bouncer.session("teller", bouncer.url(name));
  const tellers = group.members.map(({ source }) => new Teller({ session: () => session(source.name) }, 200));
  const portOf = async (name: string) =>
    (await (await session(name)).query("select inet_server_port()")).rows[0].inet_server_port;
  const expectServed = async (side: "source" | "target") => {
    for (const [at, teller] of tellers.entries()) {
      await teller.served();
      await teller.expectServed({ target: group.members[at]![side] });
      expect(teller.refused).toBe(0);
    }
  };
  return { group, bouncer, portOf, expectServed };
}

describe("PgBouncer's * line", () => {
  poolerTest("moves with all the databases, and back, and no client sees an error", async () => {
    const { group, bouncer, portOf, expectServed } = await behindFallback({ databases: "all" });
    await group.rcdml("run --yes");
    expect(readFileSync(bouncer.file, "utf8")).toBe(`* = host=127.0.0.1 port=${servers[1]!.port} pool_size=9\n`);
    expect(await portOf("postgres")).toBe(servers[1]!.port);
    const own = new Database(servers[1]!, "own");
    await group.target.run("create database own");
    await own.run("create table t ()");
    await own.close();
    expect((await group.rcdml("rollback --yes")).said).toMatch("hold rows only on the target: own.");
    expect(await portOf("own")).toBe(servers[1]!.port);
    await expectServed("source");
    await group.rcdml("cleanup --yes");
  });

  poolerTest("stays for the databases that stay, and the watchdog finishes a switch of the others", async () => {
    const { group, portOf, expectServed } = await behindFallback({});
    await (await group.hold("run --yes", "go-live.switch")).kill();
    await expectServed("target");
    expect(await portOf("postgres")).toBe(servers[0]!.port);
    await group.rcdml("go-live", "cleanup --yes");
  });

  poolerTest("gets its clients back at once if the cutover is killed before the seal", async () => {
    const { group, expectServed } = await behindFallback({});
    await (await group.hold("run --yes", "go-live.prove")).kill();
    await expectServed("source");
    await group.rcdml("abort --yes");
  });
});
