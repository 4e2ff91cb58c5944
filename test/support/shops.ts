import { expect } from "vitest";
import type { Database } from "./database.js";
import type { Move, Scene } from "./move.js";

export const SCHEMA = `
  create table region (id int primary key, name text);
  create table country (code text primary key, region_id int references region, name text);
  create table version (name text primary key);
  create table shop (id int primary key, name text unique, country text references country);
  create table customer (id serial primary key, shop_id int not null references shop, email text);
  create unique index customer_email on customer (lower(email));
  create index on customer (shop_id);
  create table sale (id serial primary key, customer_id int not null references customer on delete cascade, note text);
  alter table sale alter note set storage external;
  create index on sale (customer_id);
  create table line (sale_id int references sale on delete cascade, n int, amount int, primary key (sale_id, n));
  create table remark (id serial primary key, sale_id int references sale on delete cascade, parent_id int references remark on delete cascade);
  create index on remark (sale_id); create index on remark (parent_id);
  create table visit (shop_id int, page text);
  create table event (id int, shop_id int not null references shop, primary key (id, shop_id)) partition by hash (id);
  create table event_0 partition of event for values with (modulus 2, remainder 0);
  create table event_1 partition of event for values with (modulus 2, remainder 1);
  create index on event (shop_id);
  insert into region values (1, 'north'); insert into country values ('no', 1, 'Norway');`;

/** Each shop has two customers, with two sales each. Shop 42's are 421 and 422, and 4211 to 4222. */
export function filling(shops: number[], next: number) {
  return `
    insert into shop select id, 'shop ' || id, 'no' from unnest(array[${shops}]) id;
    insert into customer select id * 10 + n, id, concat(id, '.', n, '@example.com') from shop, generate_series(1, 2) n;
    insert into sale select id * 10 + n, id, repeat(md5(id::text), 200) from customer, generate_series(1, 2) n;
    insert into line select id, n, 5 from sale, generate_series(1, 2) n;
    insert into remark select id, id, null from sale; insert into remark select -id, null, id from sale;
    insert into visit select id, 'home' from shop, generate_series(1, 2); insert into event select n, id from shop, generate_series(1, 4) n;
    select setval('customer_id_seq', ${next}), setval('sale_id_seq', ${next}), setval('remark_id_seq', ${next});`;
}

export const TENANT = {
  table: "shop",
  keys: [42],
  columns: { visit: "shop_id" },
  shared: ["country", "region", "version"],
};

/** The source has the shops 1, 42 and 43, and the target 7 and 8. `both` is run on each, after the rows are in. */
export function shops({
  both = "",
  setup = "",
  targetSetup = "",
  plan = {},
  ...rest
}: Scene & { both?: string } = {}): Scene {
  const owner = `set role ${rest.user ?? "postgres"};`;
  return {
    ...rest,
    setup: `${SCHEMA} ${filling([1, 42, 43], 10_000)} ${both}; ${setup}`,
    targetSetup: `${owner} ${SCHEMA} ${filling([7, 8], 1_000_000)} ${both}; ${targetSetup}`,
    plan: { schema: "existing", tenant: TENANT, ...plan },
  };
}

/** Every row of these shops, or of all the others, as text. A row with no way to a shop counts among the others. */
export async function rowsOf(database: Database, whose: "of" | "but", keys = [42]) {
  const rows = await database.run(`
    with recursive sales as (select sale.id, shop_id from sale join customer on customer.id = customer_id),
    remarks as (select remark.id, shop_id from remark join sales on sales.id = sale_id
                union select remark.id, shop_id from remark join remarks on remarks.id = parent_id),
    every (shop, text) as (
      select id, 'shop ' || t::text from shop t union all select shop_id, 'customer ' || t::text from customer t
      union all select shop_id, 'sale ' || t.id || md5(t::text) from sale t left join sales using (id)
      union all select shop_id, 'line ' || t::text from line t left join sales on id = sale_id
      union all select shop_id, 'remark ' || t::text from remark t left join remarks using (id)
      union all select shop_id, 'visit ' || t::text from visit t union all select shop_id, 'event ' || t::text from event t)
    select text from every where (shop = any (array[${keys}])) is ${whose === "of" ? "" : "not"} true order by text collate "C"`);
  return rows.flat();
}

export async function expectMoved({ source, target }: Move, keys = [42]) {
  const moved = await rowsOf(target, "of", keys);
  expect(moved.length).toBeGreaterThan(0);
  expect(moved).toEqual(await rowsOf(source, "of", keys));
}
