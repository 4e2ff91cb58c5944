source: ${SOURCE_URL}
target: ${TARGET_URL}
schema: { file: target.sql }
# With workers on other hosts, this is a folder that they all mount.
extract: extract
transforms:
  - from: public.match
    to: public.person_match
    select: |
      select person1 as person, person2 as other, id as match_id, score, made_at from rows
      union all
      select person2, person1, id, score, made_at from rows
    dedupe:
      by: [person, other]
      keep: match_id desc
