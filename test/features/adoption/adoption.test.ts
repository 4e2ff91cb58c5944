import { expect } from "vitest";
import { bank, Teller } from "../../support/bank.js";
import { copyFiles, loneSource, promote } from "../../support/copies.js";
import { cloneTest } from "../../support/tools.js";

cloneTest("a standby that is promoted under writes is adopted, and only what has changed is read", async () => {
  const move = await loneSource(`${bank()}; create table archive as select generate_series(1, 50000) as n;`);
  const { source } = move;
  const teller = new Teller(source);
  expect(await move.json("reserve")).toMatchObject({ reserved: true, next: "rcdml adopt" });
  await teller.served();
  const copy = move.aimAt(await copyFiles(source, { standby: true }));
  await move.fails("adopt", 3, "still in recovery");
  await promote(copy);
  await teller.served();

  const { said } = await move.rcdml("adopt");
  expect(said).not.toMatch(/Comparing whole|Copying again/);
  expect(await copy.attempt("delete from visit")).toBe("25006");
  expect(
    await source.run("select relname from pg_stat_user_tables where seq_tup_read >= 50000 and relname = 'archive'"),
  ).toEqual([]);
  await move.rcdml("run --yes");
  await teller.expectServed(move);
  const { tables } = await move.json("status");
  expect(tables.find(({ name }) => name === "public.entry")).toEqual(
    expect.objectContaining({ rows: await copy.count("entry") }),
  );
  await move.finish({ schemas: true });
});
