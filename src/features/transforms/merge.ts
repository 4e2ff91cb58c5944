import { createHash } from "node:crypto";
import type { DerivedTable } from "../../apply/derived.js";
import { suspending } from "../../apply/suspensions.js";
import { Difference, redoCommand, UNMERGED } from "../../errors.js";
import { counted } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { columnList } from "../../postgres/sql/columns.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral, identifier, qualified } from "../../postgres/sql/identifiers.js";
import { targetRows } from "../../state/tables.js";
import { rcdml, say } from "../../words.js";
import {
  advanceSequences,
  byIndex,
  image,
  insertIntoTransformed,
  losersOf,
  OUR_SETTINGS,
  ranking,
  sameFingerprint,
  sameGroup,
  shapedLike,
  soughtColumns,
  transformOver,
  typedColumns,
} from "./sql.js";
import {
  addToTransformCounts,
  type CompiledTransform,
  inputsOf,
  readTransformed,
  type TransformedTable,
} from "./state.js";

/** A temporary table lasts as long as the connection, which may see a reload give it other columns. */
function temporary(kind: string, shape: unknown): string {
  return `pg_temp.rcdml_${kind}_${createHash("sha256").update(JSON.stringify(shape)).digest("hex").slice(0, 16)}`;
}

/** The rows that a pass has deleted from a rule's raw copies, and those that it has inserted. */
function changesOf({ reads }: CompiledTransform): string {
  return temporary("changes", reads);
}

/**
 * A rule treats each row by itself. So what its output loses in a pass is the rule run on the raw copy's deleted rows, and
 * what it gains is the rule run on the inserted ones. Both are gathered here, as rows with a number of copies.
 */
function deltaOf({ into, columns }: TransformedTable): string {
  return temporary("delta", [into, columns]);
}

function createWorkTables(transformed: TransformedTable): string {
  const create = (name: string, shape: string): string => `create temporary table if not exists ${name} ${shape}`;
  const changes = transformed.rules.map((transform) => {
    const columns = transform.reads.map(({ name, type }) => `, ${identifier(name)} ${type}`).join("");
    return create(changesOf(transform), `(rcdml_table oid, rcdml_copies int ${columns}) on commit delete rows`);
  });
  const delta = shapedLike(transformed, "0 as rcdml_rule, 0::int8 as rcdml_copies,");
  return [...changes, create(deltaOf(transformed), `on commit delete rows ${delta}`)].join(";");
}

function gather(transformed: TransformedTable): string[] {
  return transformed.rules.flatMap((transform, place) =>
    [-1, 1].map((copies) => {
      const rows = `${changesOf(transform)} where rcdml_copies = ${copies} and rcdml_table = any (${arrayLiteral(transform.inputs)})`;
      return `insert into ${deltaOf(transformed)} select ${place}, ${copies}, * from ${transformOver(transform, rows)} result`;
    }),
  );
}

/** Every row is looked up by an index, so that a pass costs what its changes do, whatever the size of the table. */
const BY_INDEX = "set local enable_nestloop = on; set local enable_hashjoin = off; set local enable_mergejoin = off";
const AS_USUAL = "set local enable_nestloop = on; set local enable_hashjoin = on; set local enable_mergejoin = on";

/** Applies an output's delta. `gained` is how many rows a source table's raw copy has gained in this pass. */
async function mergeTransformed(
  target: Connection,
  transformed: TransformedTable,
  gained: (oid: number) => number,
): Promise<void> {
  const { label } = transformed.into;
  const delta = deltaOf(transformed);
  const { before, after } = suspending(transformed, "merge");
  const rowCounts = transformed.rules.map(({ inputs }, place) =>
    addToTransformCounts(
      transformed,
      place,
      String(inputs.reduce((sum, oid) => sum + gained(oid), 0)),
      `(select coalesce(sum(rcdml_copies), 0) from ${delta} where rcdml_rule = ${place})`,
    ),
  );
  const [withdraw, supply] = transformed.dedupe ? regroup(transformed) : replace(transformed);
  try {
    const { expected, removed } = await target.row<{ expected: number; removed: number }>(
      [
        before,
        transformed.settings,
        AS_USUAL,
        ...gather(transformed),
        ...rowCounts,
        reduce(transformed),
        BY_INDEX,
        withdraw,
      ].join(";"),
    );
    if (removed !== expected)
      throw new Difference(
        "counts-off",
        `The counts of ${label} are off: the changes call for ${counted(expected, "row")} to be deleted, and it was ${removed}. ` +
          "Something other than rcdml has written to it.",
        say`${UNMERGED} Run its transforms afresh with: ${redoCommand([label])}`,
      );
    await target.run([supply, ...advanceSequences(transformed, delta), OUR_SETTINGS, after].join(";"));
  } catch (error) {
    if (!(error instanceof ServerError) || error.sqlstate === SQLSTATE.diskFull) throw error;
    throw error.restated(say`Cannot merge into ${label}: ${error.problem}.`).advising(MEND_TRANSFORM);
  }
}

const MEND_TRANSFORM = say`${UNMERGED} Correct the row on the source and run the same command again; or correct the transform and run: ${rcdml("bulk-copy", "--reload")}`;

/** A change to a column that the rule does not use comes to nothing. */
function reduce(transformed: TransformedTable): string {
  return `
    with gathered as (delete from ${deltaOf(transformed)} returning *)
    insert into ${deltaOf(transformed)}
    select 0, rcdml_net, ${columnList(transformed.columns)}
    from (
      select *, sum(rcdml_copies) over alike as rcdml_net, row_number() over alike as rcdml_copy
      from gathered t window alike as (partition by ${image(transformed, "t")} collate "C")
    ) net
    where rcdml_copy = 1 and rcdml_net <> 0`;
}

function additions(transformed: TransformedTable): string {
  return `select ${columnList(transformed.columns, "d.")} from ${deltaOf(transformed)} d, generate_series(1, rcdml_copies) rcdml_copy where rcdml_copies > 0`;
}

/** Deletes from `table` the rows that the delta loses, and selects how many there should have been and were. */
function removal(transformed: TransformedTable, table: string, narrow: string, more = ""): string {
  return `
    with
    doomed as materialized (
      select d.*, t.tableoid as rcdml_part, t.ctid as rcdml_place
      from ${deltaOf(transformed)} d, lateral (
        select tableoid, ctid from ${table} t where ${narrow} and ${image(transformed, "t")} = ${image(transformed, "d")} collate "C" limit -rcdml_copies
      ) t
      where rcdml_copies < 0
    ),
    removed as (
      delete from ${table} t using doomed d where t.ctid = rcdml_place and t.tableoid = rcdml_part and ${narrow} returning 1
    )
    ${more}
    select (select count(*) from removed) as removed,
           (select coalesce(-sum(rcdml_copies), 0)::int8 from ${deltaOf(transformed)} where rcdml_copies < 0) as expected`;
}

function replace(transformed: TransformedTable): [string, string] {
  return [
    removal(transformed, targetRows(transformed), byIndex(transformed, "t", "d")),
    `${insertIntoTransformed(transformed)} ${additions(transformed)}`,
  ];
}

/** The winner of each group that is touched steps down among the losers. They gain and lose rows, and their first takes over. */
function regroup(transformed: TransformedTable): [string, string] {
  const losers = qualified(losersOf(transformed));
  const sought = soughtColumns(transformed);
  const groups = `groups as materialized (select distinct ${columnList(sought)} from ${deltaOf(transformed)})`;
  const count = (change: string): string =>
    `update ${HOME}.outputs set duplicates = duplicates ${change} where id = ${transformed.id}`;
  const stepDown = `
    with ${groups},
    former as (
      delete from ${targetRows(transformed)} t using groups g where ${byIndex(transformed, "t", "g")} and ${sameGroup(transformed, "t", "g")}
      returning ${columnList(transformed.columns, "t.")}
    ),
    joined as (insert into ${losers} select * from former union all ${additions(transformed)} returning 1)
    ${count("+ (select count(*) from joined)")}`;
  const counted = `, counted as (${count("- (select count(*) from removed)")})`;
  const takeOver = `
    with ${groups},
    firsts as (
      delete from ${losers} where ctid = any (array(
        select first.ctid from groups g, lateral (
          select ctid from ${losers} t where ${sameFingerprint(sought, "t", "g")} and ${sameGroup(transformed, "t", "g")}
          order by ${ranking(transformed)} limit 1
        ) first
      ))
      returning *
    ),
    won as (${insertIntoTransformed(transformed)} select * from firsts returning 1)
    ${count("- (select count(*) from won)")}`;
  return [
    `${stepDown}; ${removal(transformed, losers, sameFingerprint(transformed.columns, "t", "d"), counted)}`,
    takeOver,
  ];
}

export async function readDerived(target: Connection): Promise<DerivedTable[]> {
  return (await readTransformed(target)).map((transformed) => ({
    ...transformed,
    inputs: inputsOf(transformed),
    fed: transformed.rules
      .flatMap(({ origins }) => origins)
      .map(([column, origin]) => ({
        origin,
        label: transformed.columns.find(({ name }) => name === column)?.sequence,
      })),
    prepare: () => createWorkTables(transformed),
    keep: (input, rows) =>
      transformed.rules
        .filter(({ inputs }) => inputs.includes(input))
        .map(
          (transform) =>
            `insert into ${changesOf(transform)} select ${input}, ${rows === "deleted" ? -1 : 1}, ${typedColumns(transform.reads)} from ${rows}`,
        ),
    merge: (gained) => mergeTransformed(target, transformed, gained),
  }));
}
