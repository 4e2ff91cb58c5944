import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { seeded } from "../../support/bank.js";
import type { Database } from "../../support/database.js";
import { useServers } from "../../support/move.js";
import { SEED } from "../../support/sample.js";
import { pick, type Random, type Rows, World } from "../../support/tenants.js";

const moveOf = useServers();
/** `SEEDS=200` is the long run. */
const SEEDS = Array.from({ length: Number(process.env.SEEDS ?? 5) }, (_, at) => SEED + at);

/** One side's application. It knows what it has committed, and only a write to the moving tenant may be refused. */
class Application {
  rows: Rows = [];
  truncating = false;
  private writing: Promise<void> | undefined;
  private stopping = false;

  constructor(
    private readonly world: World,
    private readonly database: Database,
    public tenants: number[],
    private last: number,
  ) {}

  async fill() {
    const founded = this.world.founding(this.tenants);
    const statements = [founded.sql];
    for (this.rows = founded.rows; statements.length < 60;) {
      const { sql, rows } = this.world.change(this.rows, this.tenants, () => ++this.last);
      [statements[statements.length], this.rows] = [sql, rows];
    }
    await this.database.run(statements.join(";"));
  }

  start() {
    this.stopping = false;
    this.writing = this.write();
    this.writing.catch(() => undefined);
  }

  async stop() {
    this.stopping = true;
    await this.writing;
  }

  private async write() {
    const { world } = this;
    const session = await this.database.session();
    while (!this.stopping) {
      const { sql, rows } = world.change(this.rows, this.tenants, () => ++this.last, this);
      const code = await session.query(sql).then(
        () => undefined,
        (error) => error.code,
      );
      const [before, after] = [this.rows, rows].map((all) => world.only(all, "tenant").flat());
      if (code === undefined) this.rows = rows;
      else
        expect([sql, code, after!.length !== before!.length || after!.some((row) => !before!.includes(row))]).toEqual([
          sql,
          "25006",
          true,
        ]);
      await sleep(10);
    }
    await session.end();
  }
}

test.each(SEEDS)("a tenant moves exactly, through random schemas, writes, kills and aborts: seed %i", async (seed) => {
  const random: Random = seeded(seed);
  const world = new World(seeded(seed + 1e6));
  const { source: setup, target: targetSetup } = world.schema();
  const returns = random(3) === 1;
  const move = await moveOf({
    setup,
    targetSetup,
    plan: { schema: "existing", tenant: world.plan, rollback: returns },
  });
  const [source, target] = [
    new Application(world, move.source, [1, 2, 3], 1000),
    new Application(world, move.target, [101, 102, 103], 1_000_000),
  ];
  const both = (work: (side: Application) => unknown) => Promise.all([source, target].map(work));
  const expectRows = async (onSource: Rows[], onTarget: Rows[]) =>
    expect([await world.read(move.source), await world.read(move.target)]).toEqual([
      world.texts(...onSource),
      world.texts(...onTarget),
    ]);
  /** Kills it a moment after one of these steps, if it gets there. */
  const strike = async (words: string, steps: string[]) => {
    const command = move.start(words);
    const step = pick(random, steps);
    await command.logged(new RegExp(`"step":"${step}"`)).catch(() => undefined);
    await sleep(random(step!.startsWith("downtime.f") ? 30 : 120));
    expect([0, null], command.stderr.slice(-1500)).toContain((await command.kill()).code);
  };
  await both((side) => side.fill());
  source.truncating = true;
  await both((side) => side.start());

  for (let kills = random(2); kills > 0; kills--) {
    await strike("run --yes", [
      "replicate.publish",
      "bulk-copy.plan",
      "bulk-copy.rows",
      "bulk-copy.rows",
      "verify.compare",
      "downtime.catch-up",
      "downtime.freeze",
    ]);
    if (random(3) > 1 || (await move.json("status")).sealed) continue;
    if (random(2) === 1) await strike("abort --yes", ["remove.slot", "remove.copy"]);
    await move.rcdml("abort --yes");
    await both((side) => side.stop());
    await expectRows([source.rows], [target.rows]);
    await both((side) => side.start());
  }
  await move.rcdml(`run --yes${pick(random, ["", " --no-verify"])}`);
  await both((side) => side.stop());
  const moved = world.only(source.rows, "tenant");
  await expectRows([source.rows], [target.rows, moved]);

  source.truncating = false;
  [source.rows, source.tenants] = [world.only(source.rows, "others"), [1, 3]];
  [target.rows, target.tenants] = [target.rows.map((some, at) => [...some, ...moved[at]!]), [2, 2, 101, 102, 103]];
  await both((side) => side.start());
  const ending = returns ? "rollback --yes" : "purge --yes";
  if (random(2) === 1) await strike(ending, returns ? ["verify.compare", "downtime.freeze"] : ["purge.rows"]);
  await move.rcdml(ending);
  await both((side) => side.stop());
  await expectRows([source.rows, returns ? world.only(target.rows, "tenant") : []], [target.rows]);
  for (const side of [move.source, move.target]) {
    const missing = world.tables.map(({ name }) => `select kind from ${name}`).join(" union ");
    expect(
      await side.run(
        `select kind from (${missing} union select parent from kind) used where kind is not null except select id from kind`,
      ),
    ).toEqual([]);
  }
  expect(await move.source.count("kind")).toBe(6);
});
