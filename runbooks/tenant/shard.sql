-- One shard of a shop system, with 50 shops from :first on. Its sequences have a range of their own.
create table country (code text primary key, name text not null);
create table shop (id int primary key, name text not null unique, country text not null references country);
create table customer (id bigserial primary key, shop_id int not null references shop, email text not null);
create table sale (id bigserial primary key, customer_id bigint not null references customer, total numeric not null);
create table visit (id bigserial primary key, shop_id int not null, page text not null);
create index on customer (shop_id);
create index on sale (customer_id);
create index on visit (shop_id);

select format('alter sequence %s restart %s maxvalue %s', oid::regclass, :first * 1000000000::int8, (:first + 1) * 1000000000::int8 - 1)
from pg_class where relkind = 'S' \gexec
insert into country values ('no', 'Norway');
insert into shop select id, 'shop ' || id, 'no' from generate_series(:first, :first + 49) id;
insert into customer (shop_id, email) select id, format('%s.%s@example.com', id, n) from shop, generate_series(1, 20) n;
insert into sale (customer_id, total) select id, n * 9.5 from customer, generate_series(1, 3) n;
insert into visit (shop_id, page) select id, '/' from shop, generate_series(1, 10);
analyze;
