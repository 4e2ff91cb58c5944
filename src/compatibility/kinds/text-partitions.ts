import { isDeepStrictEqual } from "node:util";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasForeignHeir } from "../../postgres/sql/identifiers.js";
import { readLocaleOptions } from "../../postgres/sql/locale.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import { attemptEach } from "../attempts.js";
import { always, type Kind } from "../kind.js";
import { type Partitioned, readPartitioned, rerouting } from "../partitioned.js";

const DEFAULT_COLLATION = 100;
/** Two releases of one locale can order these differently. */
const WORDS = ["a", "B", "a b", "ab", "a-c", "a_b", "_x", "Z", "1-1", "11"];

/** How many of the bounds each key has reached. */
function place(connection: Connection, keys: string[], bounds: string[]): Promise<number[]> {
  return connection.values(
    "select (select count(*) from unnest($2::text[]) bound where key >= bound) from unnest($1::text[]) key",
    [keys, bounds],
  );
}

/** Some keys of each partition, if the key is one column, and the texts in the bounds. */
async function sample(source: Connection, { oid }: Partitioned): Promise<{ keys: string[]; bounds: string[] }> {
  const partitions = await source.rows<{ sql: string; bounds: string[] }>(
    `select format('select array(select %I::text from %s where %1$I is not null limit 200)', attname, inhrelid::regclass) as sql,
            array(select replace(found[1], '''''', '''') from regexp_matches(pg_get_expr(relpartbound, 0), '''((?:[^'']|'''')*)''', 'g') found) as bounds
     from pg_inherits join pg_class c on c.oid = inhrelid join pg_partitioned_table on partrelid = inhparent
     join pg_attribute on (attrelid, attnum) = (partrelid, partattrs[0])
     where inhparent = $1 and partnatts = 1 and not ${hasForeignHeir("c.oid")} limit 100`,
    [oid],
  );
  const bounds = partitions.flatMap((each) => each.bounds);
  const read = await attemptEach<string[]>(
    source,
    partitions.map(({ sql }) => sql),
  );
  return { bounds, keys: [...read.flatMap(({ value = [] }) => value), ...bounds] };
}

/** Which range a text is in depends on the collation. */
export const TEXT_PARTITIONS: Kind = {
  applies: always,
  async find(scene) {
    const { source, target } = scene;
    const tables = await readPartitioned(scene, `partstrat = 'r' and ${DEFAULT_COLLATION} = any (partcollation)`);
    if (tables.length === 0) return [];
    const [ours, theirs] = await Promise.all(
      [source, target].map(async (side) => [
        (await readLocaleOptions(side)).replace(" locale_provider 'libc'", ""),
        await place(side, WORDS, WORDS),
      ]),
    );
    if (isDeepStrictEqual(ours, theirs)) return [];
    const findings: Finding[] = [];
    for (const table of tables) {
      const { keys, bounds } = await sample(source, table);
      const [before, after] = await Promise.all([place(source, keys, bounds), place(target, keys, bounds)]);
      const stray = keys.find((_, at) => before[at] !== after[at]);
      const problem = `${table.label} is partitioned by ranges of text, which the target sorts differently.`;
      const fix = `Create the target with the source's locale. Or keep its own: ${rerouting(table)}`;
      findings.push(
        stray === undefined
          ? warning(
              "partition-bounds",
              `${problem} The copy will fail if a row belongs in another partition there.`,
              fix,
            )
          : blocker(
              "partition-bounds",
              `${problem} "${stray}" lies on the other side of a bound there, so the copy would fail.`,
              fix,
            ),
      );
    }
    return findings;
  },
};
