import { randomInt } from "node:crypto";
import type { Connection } from "../../postgres/connection.js";
import { ServerError } from "../../postgres/sqlstate.js";

export const SHOP_SCHEMA = `
create table customer (
  id bigint primary key generated always as identity,
  email text not null unique,
  joined timestamptz not null default now()
);
create table product (
  id int primary key,
  name text not null,
  price numeric(8, 2) not null,
  stock int not null,
  details jsonb
);
create table purchase (
  id bigint primary key generated always as identity,
  customer bigint not null references customer,
  product int not null references product,
  paid numeric(8, 2) not null,
  status text not null default 'placed'
);
create index on purchase (customer);
create table page_view (at timestamptz not null default now(), path text not null);
`;

export const SHOP_ROWS = `
insert into customer (email) select 'customer' || n || '@example.com' from generate_series(1, 20000) n;
insert into product select n, 'Teapot no. ' || n, 4.5 + n % 90, 1000000, jsonb_build_object('cups', n % 8) from generate_series(1, 500) n;
insert into purchase (customer, product, paid) select 1 + n % 20000, 1 + n % 500, 4.5 + n % 90 from generate_series(1, 100000) n;
insert into page_view (path) select '/product/' || 1 + n % 500 from generate_series(1, 50000) n;
`;

const REFUSED_BY_GUARD = "25006";

/** Shops until the source refuses a write, and returns how many purchases were acknowledged. */
export async function keepShopping(source: Connection): Promise<number> {
  for (let purchases = 0; ; purchases++) {
    const [customer, product, earlier] = [randomInt(1, 20_001), randomInt(1, 501), randomInt(1, 100_001)];
    try {
      await source.run(`
        insert into page_view (path) values ('/product/${product}');
        update product set stock = stock - 1 where id = ${product};
        insert into purchase (customer, product, paid) select ${customer}, id, price from product where id = ${product};
        update purchase set status = 'shipped' where id = ${earlier};
        select pg_sleep(0.002)`);
    } catch (error) {
      if (error instanceof ServerError && error.code === REFUSED_BY_GUARD) return purchases;
      throw error;
    }
  }
}
