import { expect } from "vitest";
import type { Move } from "../../support/move.js";

export const ROWS = 3000;

export const SHOP = `
  create schema shop; set search_path = shop;
  create type size as enum ('s', 'l');
  create function label(n int) returns text language sql as $$ select 'old' $$;
  create table item (id serial primary key, name varchar(40), price numeric(8, 2), size size, note text);
  create index by_name on item (name);
  create table visit (item int, agent text);
  create table log (id int primary key, item int references item, v varchar(40)) partition by range (id);
  create table log1 partition of log for values from (0) to (100000); create table log2 partition of log for values from (100000) to (200000);
  create view cheap as select id, name from item where price < 5;
  insert into item (name, price, size, note) select md5(n::text), n, 's', 'old' from generate_series(1, ${ROWS}) n;
  insert into visit select n, 'old' from generate_series(1, ${ROWS}) n;
  insert into log select 60 * n, n, 'old' from generate_series(1, ${ROWS}) n;`;

/** The files of the target's tables and indexes, whatever they are called. */
export async function filesOf({ target }: Move) {
  const rows = await target.run(`
    select relfilenode from pg_class c where oid >= 16384 and relkind in ('r', 'i') and relnamespace::regnamespace::text !~ '^(rcdml|pg_)'`);
  return rows.flat();
}

/** A backend reports what it has read when it ends. */
export async function rowsRead({ source }: Move) {
  await expect.poll(() => source.count("pg_stat_activity where datname = current_database()")).toBe(1);
  return Number(await source.value("select sum(seq_tup_read + coalesce(idx_tup_fetch, 0)) from pg_stat_user_tables"));
}

/** Before the cutover, sequences are not set yet. */
export async function expectSameRows({ source, target }: Move, but: unknown[] = []) {
  const rowsOf = async (side: Move["source"]) =>
    Object.entries(await side.contents())
      .filter(([name, sum]) => sum.includes("rows") && !but.includes(name))
      .sort();
  expect(await rowsOf(target)).toEqual(await rowsOf(source));
}

/** Every B-tree is in order, and has an entry for each row, by its functions as they are now. */
export async function expectSoundIndexes(side: Move["source"]) {
  const checked = await side.run(
    "begin; create extension amcheck",
    `select bt_index_check(c.oid, heapallindexed => true) from pg_class c join pg_am a on a.oid = relam
     where amname = 'btree' and relkind = 'i' and c.oid >= 16384 and relnamespace::regnamespace::text !~ '^(rcdml|pg_)'`,
  );
  expect(checked.length).toBeGreaterThan(0);
}
