import { randomInt } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { asError } from "../../errors.js";
import type { SwitchingPool } from "../../features/pool/pool.js";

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

export interface Sales {
  /** Those that were acknowledged. */
  purchases: number;
  failedPurchases: number;
  longestPurchaseMs: number;
}

/** A customer who keeps buying, wherever the pool sends the purchases. */
export class Shop {
  lastFailure = "";
  private readonly sales: Sales = { purchases: 0, failedPurchases: 0, longestPurchaseMs: 0 };
  private left = Infinity;
  private shopping = Promise.resolve();

  constructor(private readonly pool: SwitchingPool) {}

  open(): void {
    this.shopping = this.keepShopping();
  }

  /** Closes after so many more purchases. */
  async close({ after }: { after: number }): Promise<Sales> {
    this.left = after;
    await this.shopping;
    return this.sales;
  }

  private async keepShopping(): Promise<void> {
    const { sales } = this;
    for (; this.left-- > 0; await sleep(2)) {
      const began = performance.now();
      try {
        await this.buy();
        sales.purchases++;
      } catch (error) {
        sales.failedPurchases++;
        this.lastFailure = asError(error).message;
      }
      sales.longestPurchaseMs = Math.max(sales.longestPurchaseMs, Math.round(performance.now() - began));
    }
  }

  private buy(): Promise<void> {
    const [customer, product, earlier] = [randomInt(1, 20_001), randomInt(1, 501), randomInt(1, 100_001)];
    return this.pool.transaction(async (client) => {
      await client.query("insert into page_view (path) values ($1)", [`/product/${product}`]);
      await client.query("update product set stock = stock - 1 where id = $1", [product]);
      await client.query(
        "insert into purchase (customer, product, paid) select $1, id, price from product where id = $2",
        [customer, product],
      );
      await client.query("update purchase set status = 'shipped' where id = $1", [earlier]);
    });
  }
}
