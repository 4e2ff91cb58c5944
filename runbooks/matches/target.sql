create table person_match (
  person int,
  other int,
  match_id bigint not null,
  score real,
  made_at timestamptz not null,
  primary key (person, other)
) partition by hash (person);
create index person_match_best on person_match (person, score desc);

create table person_match_0 partition of person_match for values with (modulus 4, remainder 0);
create table person_match_1 partition of person_match for values with (modulus 4, remainder 1);
create table person_match_2 partition of person_match for values with (modulus 4, remainder 2);
create table person_match_3 partition of person_match for values with (modulus 4, remainder 3);
