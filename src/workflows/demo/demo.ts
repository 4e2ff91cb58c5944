import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Difference, Failure } from "../../errors.js";
import type { Emit } from "../../events.js";
import { SwitchingPool } from "../../features/pool/pool.js";
import type { Invocation } from "../../migration/migration.js";
import { withMigration } from "../../migration/opening/open.js";
import { summarize, type Summary } from "../../migration/summary.js";
import { planSchema } from "../../plan/plan.js";
import { counted } from "../../plan/quantities.js";
import { resolveAddress } from "../../postgres/connect/address.js";
import { findServerPrograms } from "../../postgres/programs/server-programs.js";
import { sharedFolder, ThrowawayServer } from "../../postgres/programs/throwaway.js";
import { allFeatures } from "../features.js";
import { run } from "../run.js";
import { Shop, SHOP_ROWS, SHOP_SCHEMA, type Sales } from "./shop.js";

export type DemoResult = Summary & Sales;

/** Moves a small shop between two throwaway servers, with the real phases, while customers keep buying. */
export async function demo(emit: Emit, signal: AbortSignal): Promise<DemoResult> {
  const folder = sharedFolder("rcdml-demo-");
  const started: ThrowawayServer[] = [];
  try {
    emit({ type: "step", step: "demo.servers" });
    const programs = await findServerPrograms((message) => emit({ type: "note", code: "throwaway", message }), signal);
    while (started.length < 2) started.push(await ThrowawayServer.create(programs));
    const [source = "", target = ""] = started.map((server) => server.url());

    // These servers may come without pg_dump.
    const file = join(folder, "shop.sql");
    writeFileSync(file, SHOP_SCHEMA);
    return await moveShop(
      { source, target },
      {
        emit,
        signal,
        plan: { ...planSchema.parse({ schema: { file } }), folder },
        addresses: { source: resolveAddress(source, "source", {}), target: resolveAddress(target, "target", {}) },
        confirm: () => Promise.resolve(),
        requireAnswerable: () => undefined,
        features: allFeatures(),
      },
    );
  } finally {
    await Promise.all(started.map((server) => server.remove()));
    rmSync(folder, { recursive: true, force: true });
  }
}

async function moveShop(urls: Record<"source" | "target", string>, invocation: Invocation): Promise<DemoResult> {
  invocation.emit({ type: "step", step: "demo.shop" });
  const pool = new SwitchingPool(urls);
  const shop = new Shop(pool);
  try {
    await pool.query(SHOP_SCHEMA + SHOP_ROWS);
    const count = "select count(*)::int from public.purchase";
    const before = (await pool.query<{ count: number }>(count)).rows[0]?.count ?? 0;
    shop.open();
    return await withMigration(invocation, { exclusive: true, monitored: true }, async (migration) => {
      await run(migration, { until: "go-live", verify: "always" });
      const sales = await shop.close({ after: 20 });
      const arrived = (await migration.target.value<number>(count)) - before;
      if (arrived !== sales.purchases)
        throw new Difference(
          "rows-differ",
          `The shop acknowledged ${sales.purchases} purchases, and the target has ${arrived}.`,
        );
      if (sales.failedPurchases > 0)
        throw new Failure("throwaway", `${counted(sales.failedPurchases, "purchase")} failed: ${shop.lastFailure}`);
      return { ...(await summarize(migration)), ...sales };
    });
  } finally {
    await Promise.all([shop.close({ after: 0 }), pool.end()]);
  }
}
