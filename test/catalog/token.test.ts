import { expect, test } from "vitest";
import { readCatalogToken } from "../../src/catalog/catalogs.js";
import { resolveAddress } from "../../src/postgres/connect/address.js";
import { Server } from "../../src/postgres/connect/server.js";
import { useServers } from "../support/move.js";

const moveOf = useServers();

test("the catalog's token passes over temporary objects, and over no other beside them", async () => {
  const { source } = await moveOf({ setup: "create table t (id int primary key)" });
  const session = await source.session();
  await new Server("source", resolveAddress(source.url(), "source", {}), 60_000).withConnection("test", async (own) => {
    let token = await readCatalogToken(own);
    const changesIt = async (sql: string) => {
      await session.query(sql);
      return token !== (token = await readCatalogToken(own));
    };
    for (const sql of [
      "create temporary table basket (id serial primary key, note text default 'x' check (note <> ''), n int unique)",
      "create index on basket (lower(note)); comment on column basket.n is 'n'; analyze basket; truncate basket",
      "create temporary view seen as select * from basket, t t1 (other); create temporary sequence s",
      "create function pg_temp.f() returns trigger language plpgsql as 'begin end'; create trigger f after insert on basket execute function pg_temp.f()",
      "create temporary table made as table t; alter table made add x int references basket, drop id",
    ])
      expect([sql, await changesIt(sql)]).toEqual([sql, false]);
    for (const sql of [
      "alter table t add n int; alter table basket add m int",
      "create function takes(basket) returns int language sql as 'select 1'",
      "drop function takes; create table pg_temporary ()",
    ])
      expect([sql, await changesIt(sql)]).toEqual([sql, true]);
    expect(await changesIt("discard temp")).toBe(false);
  });
});
