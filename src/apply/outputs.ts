import { createHash } from "node:crypto";
import { amend, commandLine, Difference } from "../errors.js";
import { counted } from "../plan/quantities.js";
import { columnList } from "../postgres/columns.js";
import type { Connection } from "../postgres/connection.js";
import { arrayLiteral, identifier, qualified } from "../postgres/identifiers.js";
import { ServerError, SQLSTATE } from "../postgres/sqlstate.js";
import {
  advanceSequences,
  byIndex,
  image,
  insertIntoOutput,
  losersOf,
  OUR_SETTINGS,
  ranking,
  ruleOver,
  sameFingerprint,
  sameGroup,
  shapedLike,
  soughtColumns,
  typedColumns,
} from "../state/output-sql.js";
import { addToRule, type Output, type Rule } from "../state/outputs.js";
import { targetRows } from "../state/tables.js";
import { suspending } from "./suspensions.js";

/** A temporary table lasts as long as the connection, which may see a reload give it other columns. */
function temporary(kind: string, shape: unknown): string {
  return `pg_temp.rcdml_${kind}_${createHash("sha256").update(JSON.stringify(shape)).digest("hex").slice(0, 16)}`;
}

/** The rows that a pass has deleted from a rule's mirrors, and those that it has inserted. */
function changesOf({ reads }: Rule): string {
  return temporary("changes", reads);
}

/**
 * A rule treats each row by itself. So what its output loses in a pass is the rule run on the mirror's deleted rows, and
 * what it gains is the rule run on the inserted ones. Both are gathered here, as rows with a number of copies.
 */
function deltaOf({ into, columns }: Output): string {
  return temporary("delta", [into, columns]);
}

export function createWorkTables(output: Output): string {
  const create = (name: string, shape: string): string => `create temporary table if not exists ${name} ${shape}`;
  const changes = output.rules.map((rule) => {
    const columns = rule.reads.map(({ name, type }) => `, ${identifier(name)} ${type}`).join("");
    return create(changesOf(rule), `(rcdml_table oid, rcdml_copies int ${columns}) on commit delete rows`);
  });
  const delta = shapedLike(output, "0 as rcdml_rule, 0::int8 as rcdml_copies,");
  return [...changes, create(deltaOf(output), `on commit delete rows ${delta}`)].join(";");
}

/** More parts for the WITH of a statement that merges this table, and whose `deleted` and `inserted` return whole rows. */
export function keepChanges(outputs: Output[], tableOid: number, sides: ("deleted" | "inserted")[]): string {
  const rules = outputs.flatMap(({ rules }) => rules).filter(({ inputs }) => inputs.includes(tableOid));
  const parts = [...new Map(rules.map((rule) => [changesOf(rule), rule]))].flatMap(([changes, { reads }], index) =>
    sides.map(
      (side) =>
        `, ${side}_${index} as (insert into ${changes} select ${tableOid}, ${side === "deleted" ? -1 : 1}, ${typedColumns(reads)} from ${side})`,
    ),
  );
  return parts.join("");
}

function gather(output: Output): string[] {
  return output.rules.flatMap((rule, place) =>
    [-1, 1].map((copies) => {
      const rows = `${changesOf(rule)} where rcdml_copies = ${copies} and rcdml_table = any (${arrayLiteral(rule.inputs)})`;
      return `insert into ${deltaOf(output)} select ${place}, ${copies}, * from ${ruleOver(rule, rows)} result`;
    }),
  );
}

/** Every row is looked up by an index, so that a pass costs what its changes do, whatever the size of the table. */
const BY_INDEX = "set local enable_nestloop = on; set local enable_hashjoin = off; set local enable_mergejoin = off";
const AS_USUAL = "set local enable_nestloop = on; set local enable_hashjoin = on; set local enable_mergejoin = on";

/** Applies an output's delta. `gained` is how many rows a source table's mirror has gained in this pass. */
export async function mergeOutput(target: Connection, output: Output, gained: (oid: number) => number): Promise<void> {
  const { label } = output.into;
  const delta = deltaOf(output);
  const { before, after } = suspending(output, "merge");
  const ledger = output.rules.map(({ inputs }, place) =>
    addToRule(
      output,
      place,
      String(inputs.reduce((sum, oid) => sum + gained(oid), 0)),
      `(select coalesce(sum(rcdml_copies), 0) from ${delta} where rcdml_rule = ${place})`,
    ),
  );
  const [withdraw, supply] = output.dedupe ? regroup(output) : replace(output);
  try {
    const { expected, removed } = await target.row<{ expected: number; removed: number }>(
      [before, output.settings, AS_USUAL, ...gather(output), ...ledger, reduce(output), BY_INDEX, withdraw].join(";"),
    );
    if (removed !== expected)
      throw new Difference(
        `The counts of ${label} are off: the changes call for ${counted(expected, "row")} to be deleted, and it was ${removed}. ` +
          `Something other than rcdml has written to it.\nNothing of this pass was merged. ` +
          `Run its rules afresh with: ${commandLine("bulk-copy", "--redo", label)}`,
      );
    await target.run([supply, ...advanceSequences(output, delta), OUR_SETTINGS, after].join(";"));
  } catch (error) {
    if (!(error instanceof ServerError) || error.code === SQLSTATE.diskFull) throw error;
    throw amend(error, { before: `Cannot merge into ${label}: `, after: `.\n${MEND_RULE}` });
  }
}

const MEND_RULE =
  "Nothing of this pass was merged. Correct the row on the source and run the same command again; " +
  "or correct the rule and run: rcdml bulk-copy --reload";

/** A change to a column that the rule does not use comes to nothing. */
function reduce(output: Output): string {
  return `
    with gathered as (delete from ${deltaOf(output)} returning *)
    insert into ${deltaOf(output)}
    select 0, rcdml_net, ${columnList(output.columns)}
    from (
      select *, sum(rcdml_copies) over alike as rcdml_net, row_number() over alike as rcdml_copy
      from gathered t window alike as (partition by ${image(output, "t")} collate "C")
    ) net
    where rcdml_copy = 1 and rcdml_net <> 0`;
}

function additions(output: Output): string {
  return `select ${columnList(output.columns, "d.")} from ${deltaOf(output)} d, generate_series(1, rcdml_copies) rcdml_copy where rcdml_copies > 0`;
}

/** Deletes from `table` the rows that the delta loses, and selects how many there should have been and were. */
function removal(output: Output, table: string, narrow: string, more = ""): string {
  return `
    with
    doomed as materialized (
      select d.*, t.tableoid as rcdml_part, t.ctid as rcdml_place
      from ${deltaOf(output)} d, lateral (
        select tableoid, ctid from ${table} t where ${narrow} and ${image(output, "t")} = ${image(output, "d")} collate "C" limit -rcdml_copies
      ) t
      where rcdml_copies < 0
    ),
    removed as (
      delete from ${table} t using doomed d where t.ctid = rcdml_place and t.tableoid = rcdml_part and ${narrow} returning 1
    )
    ${more}
    select (select count(*) from removed) as removed,
           (select coalesce(-sum(rcdml_copies), 0)::int8 from ${deltaOf(output)} where rcdml_copies < 0) as expected`;
}

function replace(output: Output): [string, string] {
  return [
    removal(output, targetRows(output), byIndex(output, "t", "d")),
    `${insertIntoOutput(output)} ${additions(output)}`,
  ];
}

/** The winner of each group that is touched steps down among the losers. They gain and lose rows, and their first takes over. */
function regroup(output: Output): [string, string] {
  const losers = qualified(losersOf(output));
  const sought = soughtColumns(output);
  const groups = `groups as materialized (select distinct ${columnList(sought)} from ${deltaOf(output)})`;
  const count = (change: string): string =>
    `update rcdml.outputs set duplicates = duplicates ${change} where id = ${output.id}`;
  const stepDown = `
    with ${groups},
    former as (
      delete from ${targetRows(output)} t using groups g where ${byIndex(output, "t", "g")} and ${sameGroup(output, "t", "g")}
      returning ${columnList(output.columns, "t.")}
    ),
    joined as (insert into ${losers} select * from former union all ${additions(output)} returning 1)
    ${count("+ (select count(*) from joined)")}`;
  const counted = `, counted as (${count("- (select count(*) from removed)")})`;
  const takeOver = `
    with ${groups},
    firsts as (
      delete from ${losers} where ctid = any (array(
        select first.ctid from groups g, lateral (
          select ctid from ${losers} t where ${sameFingerprint(sought, "t", "g")} and ${sameGroup(output, "t", "g")}
          order by ${ranking(output)} limit 1
        ) first
      ))
      returning *
    ),
    won as (${insertIntoOutput(output)} select * from firsts returning 1)
    ${count("- (select count(*) from won)")}`;
  return [`${stepDown}; ${removal(output, losers, sameFingerprint(output.columns, "t", "d"), counted)}`, takeOver];
}
