import { writeFileSync } from "node:fs";
import { join } from "node:path";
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

/** A table with seven indexes, and room in its pages for new versions. */
export const tickets =
  (rows: number): Fill =>
  (rig, size) =>
    sql(
      rig.from,
      `create table ticket (
         id bigint primary key, reference uuid not null unique, reporter int not null, queue int not null, contact text not null,
         status text not null default 'open', opened timestamptz not null, labels int[] not null, reads int not null default 0, summary text
       ) with (fillfactor = 85);
       create sequence ticket_id start ${rows * size + 1};
       create procedure open_tickets(first bigint, last bigint) language sql as $$
         insert into ticket (id, reference, reporter, queue, contact, opened, labels, summary)
         select n, md5('r' || n)::uuid, n * 7919 % 100003, n * 104729 % 997, 'User' || md5('c' || n) || '@example.org',
                to_timestamp(1.7e9 + n), array[n % 41, 100 + n % 59], repeat(left(md5(n::text), 20), 5)
         from generate_series(first, last) n $$;
       call open_tickets(1, ${rows * size});
       create index on ticket (reporter, opened); create index on ticket (queue, status); create index on ticket (lower(contact));
       create index on ticket (opened); create index on ticket using gin (labels)`,
    );

/** Each is a transaction of its own: a tenth insert, two tenths change an indexed column, and the rest change no index. */
export const ticketWrites =
  (rows: number, writes: number): Fill =>
  (rig, size) => {
    const scripts = {
      "read.sql@7": "update ticket set reads = reads + 1 where id = :id",
      "close.sql@2": "update ticket set status = 'closed ' || reads where id = :id",
      "open.sql@1": "select nextval('ticket_id') as id \\gset\ncall open_tickets(:id, :id)",
    };
    for (const [name, text] of Object.entries(scripts))
      writeFileSync(join(rig.folder, name.split("@")[0]!), `\\set id random(1, ${rows * size})\n${text};`);
    const files = Object.keys(scripts).map((name) => `-f ${name}`);
    return rig.shell(
      `PGOPTIONS='-c synchronous_commit=off' pgbench -n -M prepared ${files.join(" ")} -c 4 -j 2 -t ${(writes * size) / 4} ${rig.from}`,
    );
  };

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
