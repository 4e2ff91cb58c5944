-- A small stand-in for the real table. Some pairs have been matched more than once, in either order.
create table match (
  id bigserial primary key,
  person1 int not null,
  person2 int not null,
  score real,
  made_at timestamptz not null default now()
);
insert into match (person1, person2, score)
select n % 1000, 1000 + n % 97, n % 100 / 100.0 from generate_series(1, 100000) n;
insert into match (person1, person2, score) select person2, person1, 1 from match where id <= 500;
