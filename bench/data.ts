import { type Rig, sql } from "./rig.js";

/** Fills the source. `size` is 1 for the stated size, and 0.1 for a tenth of it. */
export type Fill = (rig: Rig, size: number) => Promise<unknown>;

export const pgbench =
  (scale: number): Fill =>
  (rig, size) =>
    rig.shell(`pgbench -qi -s ${Math.ceil(scale * size)} ${rig.from}`);

export const smallTables: Fill = (rig, size) =>
  sql(
    rig.from,
    ...Array.from(
      { length: 1000 * size },
      (_, n) =>
        `create table t${n} (id serial primary key, name text, at timestamptz); insert into t${n} (name, at) select md5(n::text), now() from generate_series(1, 100) n`,
    ),
  );

export const mixed: Fill = (rig, size) =>
  sql(
    rig.from,
    `create table customer (id bigint primary key, token uuid not null unique, email text not null, profile jsonb, joined timestamptz);
     create table purchase (id bigint primary key, customer bigint not null, total numeric(12, 2), weight float8, status text, at timestamptz, tags int[]);
     create table document (id int primary key, customer bigint, title text, body text, scan bytea);
     insert into customer
     select n, md5(n::text)::uuid, md5((-n)::text) || '@example.com', jsonb_build_object('tier', n % 5, 'bio', repeat(md5(n::text), 6)), now() - n * interval '1 minute'
     from generate_series(1, ${200_000 * size}) n;
     insert into purchase
     select n, 1 + n::int8 * 7919 % ${200_000 * size}, n % 100000 / 100.0, sqrt(n), (array['placed', 'paid', 'shipped'])[1 + n % 3], now() - n * interval '1 second', array[n % 7, n % 11]
     from generate_series(1, ${1_500_000 * size}) n;
     insert into document
     select n, n, md5(n::text), text, decode(left(text, 4000), 'hex')
     from generate_series(1, ${30_000 * size}) n, lateral (select string_agg(md5((n + part)::text), '') as text from generate_series(1, 200) part) body;
     create index on customer (lower(email)); create index on purchase (customer); create index on purchase (at); create index on purchase (status, total);
     create index on document (customer); alter table purchase add foreign key (customer) references customer`,
  );
