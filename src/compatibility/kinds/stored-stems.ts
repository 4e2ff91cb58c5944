import type { Connection } from "../../postgres/connect/connection.js";
import { hasForeignHeir } from "../../postgres/sql/identifiers.js";
import { type Finding, warning } from "../../report/finding.js";
import { attemptEach } from "../attempts.js";
import { type Kind, upgrading } from "../kind.js";

const SAMPLE = 2000;
/** For rows that were not read: words that some version stems in a new way. */
const KNOWN = [
  { dictionary: "english_stem", word: "added" },
  { dictionary: "german_stem", word: "lehrerinnen" },
  { dictionary: "italian_stem", word: "divano" },
];

/** The others can make letters that another encoding lacks. */
const WESTERN = "^(danish|dutch|english|finnish|french|german|italian|norwegian|portuguese|spanish|swedish)_";

type Word = (typeof KNOWN)[number];

interface Column {
  table: string;
  column: string;
  texts: string[];
  /** A trigger of the table's may compute it. */
  triggered: boolean;
  reachesOut: boolean;
}

/** Nothing records which dictionary made a vector. It is taken to be one that turns the rows' words into their lexemes. */
function sampling({ table, column, texts }: Column): string {
  return String.raw`
    with sample as materialized (select ${column} as vector, left(concat_ws(' ', ${["''", ...texts].join(", ")}), 5000) as text from ${table} limit ${SAMPLE + 1}),
    lexemes as materialized (select distinct unnest(tsvector_to_array(vector)) from sample),
    all_words (word) as materialized (select distinct lower(word) from sample, regexp_split_to_table(text collate "default", '[\s[:punct:]]+') word),
    words as materialized (select word from all_words where length(word) < 40 and word not in (table lexemes) limit 10000),
    stemmed as (
      select dictname as dictionary, word, stem, count(*) over (partition by dictname) from pg_ts_dict d, words, unnest(ts_lexize(d.oid, word)) stem
      where d.oid < 16384 and (getdatabaseencoding() = 'UTF8' or dictname ~ '${WESTERN}') and stem in (table lexemes)),
    unexplained as (table lexemes except table all_words except select stem from stemmed)
    select json_build_object('rows', (select count(*) from sample), 'explained', 10 * (select count(*) from unexplained) <= (select count(*) from lexemes), 'words', array(
      select json_build_object('dictionary', dictionary, 'word', word) from stemmed where 2 * count > (select max(count) from stemmed) order by word))`;
}

function stem(connection: Connection, words: Word[]): Promise<(string | null)[]> {
  return connection.values(
    `select (ts_lexize((select oid from pg_ts_dict where dictname = dictionary and oid < 16384), word))[1]
     from json_to_recordset($1) words (dictionary text, word text)`,
    [JSON.stringify(words)],
  );
}

/** A generated column is computed anew, and any other arrives with the stems that it has. */
export const STORED_STEMS: Kind = {
  applies: upgrading,
  async find(scene) {
    const { source, target } = scene;
    const columns = await source.rows<Column>(`
      select c.oid::regclass::text as table, quote_ident(a.attname) as column, array(
               select quote_ident(attname) from pg_attribute join pg_type t on t.oid = atttypid
               where attrelid = c.oid and attnum > 0 and typcategory = 'S' and attgenerated = '' order by attnum limit 90) as texts,
             exists (select from pg_trigger where tgrelid = c.oid and not tgisinternal and tgtype & 19 = 19) as triggered,
             ${hasForeignHeir("c.oid")} as "reachesOut"
      from pg_attribute a join pg_class c on c.oid = attrelid
      where attrelid >= 16384 and attgenerated = '' and relkind in ('r', 'p') and not relispartition and ${scene.moves()}
        and atttypid = any (array(select oid from pg_type where array[oid, typbasetype] && '{tsvector, tsquery}'::regtype[]::oid[]))
      order by 1, 2`);
    const samples = await attemptEach<{ rows: number; explained: boolean; words: Word[] }>(
      source,
      columns.map((column) => (column.reachesOut ? "select json_build_object()" : sampling(column))),
    );
    const judge = async ({ table, column, texts, triggered }: Column, at: number): Promise<Finding[]> => {
      const { rows = 0, explained = false, words: seen = [] } = samples[at]?.value ?? {};
      // The text that it was made from may be elsewhere.
      const unseen = KNOWN.filter(
        ({ dictionary }) => !explained || (rows > SAMPLE && seen.some((word) => word.dictionary === dictionary)),
      );
      const words = [...seen, ...unseen];
      const [ours, theirs] = await Promise.all([stem(source, words), stem(target, words)]);
      const first = words.findIndex((_, place) => ours[place] !== theirs[place]);
      if (first < 0) return [];
      return [
        warning(
          "stored-stems",
          `${table}.${column} ${first < seen.length ? "holds" : "may hold"} stems that the target no longer makes, so searches there will miss those rows: "${words[first]?.word}" was ${ours[first]} and is now ${theirs[first]}.`,
          triggered && texts.length > 0
            ? `After Go Live, compute it anew. If its trigger does so even for a text that has not changed, on the target:\nupdate ${table} set ${texts.map((name) => `${name} = ${name}`).join(", ")};`
            : "After Go Live, compute that column anew on the target, as the application does.",
        ),
      ];
    };
    return (await Promise.all(columns.map(judge))).flat();
  },
};
