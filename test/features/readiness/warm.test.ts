import { describe, expect, test } from "vitest";
import { isInstalled, type Version } from "../../support/installed.js";
import { useServers } from "../../support/move.js";
import { PLAIN_ROLE } from "../../support/roles.js";
import { ALL } from "../../support/sample.js";

// A plain scan would keep `hot` to a few buffers, since it is more than a quarter of the cache. `cold` does not fit beside it.
const SETUP = `
  create table hot (id int primary key, "the name" text, filler text);
  insert into hot select n, 'n' || n, repeat('x', 100) from generate_series(1, 40000) n;
  create index by_name on hot (lower("the name") collate "POSIX" text_pattern_ops desc) where id % 2 = 0;
  create index unused on hot (filler);
  create table cold as select n, repeat('x', 100) from generate_series(1, 50000) n;
  analyze hot, cold`;

const CACHED = `
  select relname::text, round(100.0 * (select count(*) from pg_buffercache b where b.relfilenode = c.relfilenode and relforknumber = 0)
                              / (pg_relation_size(oid) / 8192))::int
  from pg_class c where relname in ('hot', 'hot_pkey', 'by_name', 'unused', 'cold')`;

describe.each<Version>(ALL ? [15, 17, 18] : [18])("on %i", (version) => {
  if (!isInstalled(version)) return void test.skip("needs that version installed", () => undefined);
  const moveOf = useServers({ versions: [15, version], settings: { shared_buffers: "16MB", autovacuum: "off" } });

  test("what the source reads most is in the target's cache before the freeze, as far as it fits", async () => {
    const extension = "reset role; create extension pg_buffercache";
    const move = await moveOf({ ...PLAIN_ROLE, setup: `${SETUP}; ${extension}`, targetSetup: extension });
    await move.source.run(
      "set enable_seqscan = off",
      `select sum(length((select filler from hot where id = n))) from generate_series(1, 40000) n;
       select from hot where lower("the name") collate "POSIX" ~>=~ 'n4' and id % 2 = 0`,
      "select pg_stat_force_next_flush()",
    );
    await move.rcdml("run --until bulk-copy");
    await move.target.server.stop();
    await move.target.server.start();

    const held = await move.hold("downtime --yes --no-verify", "downtime.guard");
    const cached = Object.fromEntries(await move.target.run(CACHED));
    for (const name of ["hot", "hot_pkey", "by_name"]) expect(cached[name], name).toBeGreaterThan(90);
    for (const name of ["unused", "cold"]) expect(cached[name], name).toBeLessThan(10);
    expect(held.stderr).toMatch(/Read [\d.]+ MB of the most used/);
  });
});
