import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { attemptEach } from "../attempts.js";
import { always, type Kind } from "../kind.js";

const LIMIT = "case when 'int2'::regtype in (t.oid, typbasetype) then 32767 else 2147483647 end";
const IS_NARROW = "array[t.oid, typbasetype] && '{int2, int4}'::regtype[]::oid[]";

/** The share that is used of each integer that a unique index starts with or that refers to a wider key, and of each sequence that stops at the end of one or feeds one. */
function shares(moves: string): string {
  return `
    with fed (sequence, relation, number) as (
      select objid, refobjid, refobjsubid from pg_depend where classid = 'pg_class'::regclass and refclassid = classid and deptype = 'i'
      union all
      select refobjid, adrelid, adnum from pg_attrdef d join pg_depend on (classid, objid) = (d.tableoid, d.oid) where refclassid = 'pg_class'::regclass
    ),
    narrowest as (
      select sequence, min(${LIMIT}) as reach from fed join pg_attribute on (attrelid, attnum) = (relation, number)
      join pg_type t on t.oid = atttypid where ${IS_NARROW} group by sequence
    )
    select 'the sequence ' || c.oid::regclass as name, format('select sign(%s) * last_value / %s.0 from %s', seqincrement, own.reach, c.oid::regclass) as sql
    from pg_sequence join pg_class c on c.oid = seqrelid left join narrowest on sequence = c.oid,
    lateral (select least(reach, abs(case when seqincrement > 0 then seqmax else seqmin + 1 end)) as reach) own
    where own.reach in (32767, 2147483647) and not seqcycle and ${moves}
    union
    -- The last value of all is a sentinel, and keys that fill the negative half too are hashes.
    select format('%s.%I', c.oid::regclass, a.attname),
           format('select max(%I) / %s.0 from only %s where %1$I <> %2$s having min(%1$I) > -%2$s / 2', key.attname, ${LIMIT}, key.attrelid::regclass)
    from (
      select indrelid, indkey[0], indrelid, indkey[0] from pg_index where indrelid >= 16384 and indisunique and indpred is null
      union select conrelid, conkey[1], confrelid, confkey[1] from pg_constraint where contype = 'f' and cardinality(conkey) = 1
    ) keys (relation, number, key_relation, key_number)
    join pg_class c on c.oid = relation join pg_attribute a on (a.attrelid, a.attnum) = (relation, number) join pg_type t on t.oid = a.atttypid
    join pg_attribute key on (key.attrelid, key.attnum) = (key_relation, key_number)
    where relkind = 'r' and ${IS_NARROW} and (key_relation = relation or key.atttypid <> a.atttypid) and ${moves}
    order by 1`;
}

/** The move changes nothing here, but it can widen a column with no rewrite under the application. */
export const INTEGER_KEYS: Kind = {
  applies: always,
  needs: "start",
  async find(scene) {
    if (scene.given.selection.schema !== "clone") return [];
    const keys = await scene.source.rows<{ name: string; sql: string }>(
      `set local enable_nestloop = off; ${shares(scene.moves())}`,
    );
    const used = await attemptEach<number | null>(
      scene.source,
      keys.map(({ sql }) => sql),
    );
    const names = keys.flatMap(({ name }, at) => {
      const share = used[at]?.value ?? 0;
      return share > 0.5 ? `${name} (${Math.floor(100 * share)}%)` : [];
    });
    return those(
      names.length > 0 &&
        warning(
          "integer-keys",
          `More than half of the integers are used up in ${listed(names, 10)}. Inserts fail at the end of them.`,
          "To widen them as they move, dump the schema to a file, make each such column and sequence a bigint there, with the columns that refer to it, and put in the plan: schema: { file: NAME.sql }",
        ),
    );
  },
};
