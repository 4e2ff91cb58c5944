import { type Pin, pinned } from "../../apply/pins.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { identifier, literal, OUR_TRIGGERS } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding } from "../../report/finding.js";
import { say, SOURCE, TARGET, type Text } from "../../words.js";
import type { Link, Node } from "./layout.js";
import { isGiven } from "./links.js";
import { referringTo } from "./membership.js";

/** What one of the target's tables demands of the rows that it is given. */
export interface Demands {
  indexes: UniqueIndex[];
  sequences: Feed[];
  checks: Check[];
  /** Its foreign keys; and those of them that lead to rows which we do not bring. */
  links: Link[];
  unmet: Link[];
  /** Triggers and rules that replica mode does not silence. */
  unsilenced: string[];
  pins: Pin[];
}

/** Or an exclusion constraint's. */
interface UniqueIndex {
  name: string;
  /** As in a FROM clause. It may be a single partition. */
  rows: string;
  predicate: string;
  deferrable: boolean;
  nullsClash: boolean;
  terms: { sql: string; column: string | null; operator: string }[];
}

/** A sequence, and a column that takes its values: as they are, or as the last number in a text. */
interface Feed {
  sequence: string;
  column: string;
  isText: boolean;
}

/** A check, or the bounds of all the partitions. */
interface Check {
  name: string;
  sql: string;
}

const FAMILY = `
  with recursive family (root, oid) as (
    select oid, oid from unnest($1::oid[]) oid
    union select root, inhrelid from family f join pg_inherits on inhparent = f.oid join pg_class c on c.oid = inhrelid and relispartition)`;

const INDEXES = `${FAMILY}
  select root, i.relname as name, not indimmediate as deferrable, coalesce(to_jsonb(x) ->> 'indnullsnotdistinct', 'f')::bool as "nullsClash",
         (select case relkind when 'r' then 'only ' else '' end || oid::regclass from pg_class where oid = indrelid) as rows,
         concat_ws(' and ', 'true', pg_get_expr(indpred, indrelid), pg_get_partition_constraintdef(indrelid)) as predicate,
         (select json_agg(json_build_object(
                   'sql', concat('(', pg_get_indexdef(indexrelid, place, false), ')', ' collate ' || nullif(indcollation[place - 1], 0)::regcollation),
                   'column', (select attname from pg_attribute where (attrelid, attnum) = (indrelid, indkey[place - 1]) and conexclop is null),
                   'operator', format('operator(%s.%s)', oprnamespace::regnamespace, oprname)) order by place)
          from generate_series(1, indnkeyatts) place join pg_operator o on o.oid = coalesce(conexclop[place], (
            select amopopr from pg_opclass c join pg_amop on (amopfamily, amoplefttype, amoprighttype, amopstrategy) = (opcfamily, opcintype, opcintype, 3)
            where c.oid = indclass[place - 1]))) as terms
  from family f join pg_index x on indrelid = f.oid join pg_class i on i.oid = indexrelid
  left join pg_constraint on conindid = indexrelid and conrelid = indrelid and conexclop is not null
  where (indisunique or indisexclusion) and indisready and not i.relispartition`;

/** A column with no default may still be filled from the sequence that it owns. */
const FEEDS = String.raw`${FAMILY}
  select distinct root, s.oid::regclass::text as sequence, attname as column, typcategory = 'S' as "isText"
  from family f join pg_attribute on attrelid = f.oid and attnum > 0 and not attisdropped
  join pg_type t on t.oid = atttypid and typcategory in ('N', 'S')
  left join pg_attrdef a on (adrelid, adnum) = (attrelid, attnum), lateral (
    select objid from pg_depend where (classid, refobjid, refobjsubid) = ('pg_class'::regclass, attrelid, attnum) and a.oid is null
    union select refobjid from pg_depend where (classid, objid) = (a.tableoid, a.oid) and (typcategory = 'S' or pg_get_expr(adbin, adrelid) ~ '^\(?nextval\(.*::regclass\)(\)::\w+)?$')
    union select refobjid from pg_depend where (classid, objid) = (t.tableoid, t.oid) and a.oid is null
  ) used (oid) join pg_class s on s.oid = used.oid and relkind = 'S'`;

const CHECKS = `${FAMILY}
  select conrelid as root, 'the check ' || conname as name, pg_get_expr(conbin, conrelid) as sql from pg_constraint where contype = 'c' and conrelid = any ($1)
  union all
  select root, 'the bounds of its partitions', string_agg(coalesce(pg_get_partition_constraintdef(c.oid), 'true'), ' or ' order by relname)
  from family f join pg_class c on c.oid = f.oid and relispartition and relkind <> 'p' group by root`;

export function readChecks(database: Connection, nodes: Node[]): Promise<(Check & { root: number })[]> {
  return database.rows(CHECKS, [nodes.map(({ table }) => table.oid)]);
}

const UNSILENCED = `${FAMILY}
  select root, format('the %s %I of %s', kind, name, f.oid::regclass) as name from family f join (
    select tgrelid, 'trigger', tgname from pg_trigger where tgenabled in ('A', 'R') and tgname !~ '^${OUR_TRIGGERS}$' and tgtype & 12 <> 0
    union all select ev_class, 'rule', rulename from pg_rewrite where ev_enabled in ('A', 'R')) own (oid, kind, name) using (oid)`;

/** For these tables of the target's. */
export async function readDemands(
  target: Connection,
  nodes: Node[],
  pins: Pin[],
  isMet: (link: Link) => boolean,
): Promise<Map<Node, Demands>> {
  const read = <Row>(sql: string): Promise<(Row & { root: number })[]> =>
    target.rows(sql, [nodes.map(({ table }) => table.oid)]);
  const [indexes, feeds, checks, unsilenced] = await Promise.all([
    read<UniqueIndex>(INDEXES),
    read<Feed>(FEEDS),
    readChecks(target, nodes),
    read<{ name: string }>(UNSILENCED),
  ]);
  return new Map(
    nodes.map((node) => {
      const isOwn = ({ root }: { root: number }): boolean => root === node.table.oid;
      const demands = {
        indexes: indexes.filter(isOwn),
        sequences: feeds.filter(isOwn),
        checks: checks.filter(isOwn),
        links: node.links,
        unmet: node.links.filter((link) => !isMet(link)),
        unsilenced: unsilenced.filter(isOwn).map(({ name }) => name),
        pins: pins.filter(({ tables }) => tables.includes(node.table.oid)),
      };
      return [node, demands];
    }),
  );
}

/** Some rows that are, or are to be, in one of the target's tables. */
export interface Candidates {
  node: Node;
  /** The rest of a query for them, called `t`, with a WHERE. */
  from: string;
  /** Of the table's rows `t`: those that they must not collide with. */
  others?: string;
}

export const COLLISION: Text = say`Keys are never renumbered. Change that value on the ${SOURCE} or on the ${TARGET}. If the row has come from another tenant that is on its way, merge that one first.`;

/** Where the rows fall short of these demands. */
export async function findUnfit(
  target: Connection,
  { node, from, others = "true" }: Candidates,
  { indexes = [], sequences = [], checks = [], links = [], pins = [] }: Partial<Demands>,
): Promise<Finding[]> {
  const { label } = node.table;
  const sample = async (sql: string, found: (value: string) => Finding): Promise<Finding[]> =>
    (await target.values<string | null>(sql)).flatMap((value) => (value === null ? [] : found(value)));
  const findings = await Promise.all([
    ...indexes.map((index) =>
      sample(pinned(colliding(index, from, others), pins), (value) =>
        blocker(
          "tenant-collision",
          say`A row of ${label} collides with one of the ${TARGET}'s in ${index.name}: (${index.terms.map(({ column, sql }) => column ?? sql).join(", ")})=${value}.`,
          COLLISION,
        ),
      ),
    ),
    ...sequences.map((feed) =>
      sample(reached(feed, from), (found) => {
        const [value, past, ...limit] = found.split(" ");
        const change = limit.join(" ") || `restart with ${past ?? ""}`;
        return blocker(
          "tenant-sequence",
          say`The ${TARGET}'s sequence ${feed.sequence} would later reach ${value ?? ""}, which is a value of ${label} (${feed.column}) that moves.`,
          say`Give the two servers ranges that stay apart. For example, on the ${TARGET}: alter sequence ${feed.sequence} ${change};`,
        );
      }),
    ),
    ...checks.map(({ name, sql }) =>
      sample(pinned(`select nullif(count(*), 0)::text from ${from} and not (${sql})`, pins), (rows) =>
        blocker(
          "table-misfit",
          say`On the ${TARGET}, ${rows} of the rows of ${label} would break ${name}.`,
          say`Give that table the same checks and partitions as on the ${SOURCE}, or correct those rows.`,
        ),
      ),
    ),
    ...links.map((link) => {
      const values = link.pairs.map(({ child }) => `t.${identifier(child)}`).join(", ");
      const sql = `select min(row(${values})::text) from ${from} and ${isGiven(link, "t")} and not ${referringTo(link, "t", () => "true")}`;
      return sample(sql, (value) =>
        blocker(
          "constraint",
          say`On the ${TARGET}, a row of ${label} would break the foreign key ${link.name}: ${link.parent.table.label} has no row ${value}.`,
          say`Add that row on the ${TARGET}; or list ${link.parent.table.label} under shared in the plan's tenant, and not in tables.exclude.`,
        ),
      );
    }),
  ]);
  return findings.flat();
}

function colliding({ rows, predicate, terms, nullsClash }: UniqueIndex, from: string, others: string): string {
  const list = (alias: string): string => terms.map((_, at) => `${alias}.v${at}`).join(", ");
  const select = `select t.tableoid, t.ctid, ${terms.map(({ sql }, at) => `${sql} as v${at}`).join(", ")}`;
  const equal = terms.map(({ operator }, at) => `a.v${at} ${operator} b.v${at}`);
  const withNulls = [
    `num_nulls(${list("a")}) > 0`,
    `num_nulls(${list("b")}) > 0`,
    ...equal.map((each, at) => `(${each} or num_nulls(a.v${at}, b.v${at}) = 2)`),
  ];
  const searches = [equal, ...(nullsClash ? [withNulls] : [])].map(
    (clash) => `
      select left(row(${list("a")})::text, 200) from (${select} from ${from} and ${predicate}) a, (${select} from ${rows} t where ${predicate} and ${others}) b
      where ${clash.join(" and ")} and (a.tableoid, a.ctid) <> (b.tableoid, b.ctid)`,
  );
  return `select min(value) from (${searches.join(" union all ")}) clashes (value)`;
}

/**
 * The farthest such value, and one far past it: the source goes on giving the tenant new ones. If all are a long way off, the sequence's
 * range only lacks an end, and that comes third. A session may have the last few in its cache.
 */
function reached({ sequence, column, isText }: Feed, from: string): string {
  const value = isText
    ? String.raw`substring(t.${identifier(column)}::text collate "C" from '(\d+)\D*$')`
    : `t.${identifier(column)}`;
  return `
    with coming as materialized (
      select seqmin::numeric as low, seqmax::numeric as high, seqincrement::numeric as step, sign(seqincrement::numeric) as way, seqcycle,
             last_value::numeric + case when is_called then seqincrement * (2 - seqcache) else 0 end as next
      from pg_sequence, ${sequence} where seqrelid = ${literal(sequence)}::regclass)
    select (farthest * way)::int8 || ' ' || (least(2 * farthest + 1000000, ceil((farthest + last) / 2)) * way)::int8 || coalesce(
             case when room > 1e8 then case way when 1 then ' maxvalue ' else ' minvalue ' end || ((floor(nearest / 1e6) * 1e6 - 1) * way)::int8 end, '')
    from (
      select max(value * way), min(way), min(greatest(low * way, high * way)), min(value * way),
             min(case when not seqcycle then (value - next) / step end)
      from (select ${value}::numeric from ${from}) moved (value), coming
      where case when seqcycle then value between low and high
                 when way > 0 then value between next and high and (value - next) % step = 0
                 else value between low and next and (value - next) % step = 0 end) found (farthest, way, last, nearest, room)`;
}
