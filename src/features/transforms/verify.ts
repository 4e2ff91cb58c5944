import { counted } from "../../plan/quantities.js";
import { givingWay, type Servers, type Sides } from "../../postgres/connect/workers.js";
import { columnList } from "../../postgres/sql/columns.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import { cutIntoSlices, type Slice } from "../../postgres/sql/pages.js";
import { inSnapshot } from "../../postgres/wal/snapshot.js";
import type { Reading } from "../../state/readings.js";
import { type TablePair, targetRows } from "../../state/tables.js";
import type { CompareOptions } from "../../verify/compare.js";
import { findDifferingRows } from "../../verify/differing-rows.js";
import { addUp, takeReadings, tally } from "../../verify/readings.js";
import { BROKEN, type TransformedComparison } from "../../verify/result.js";
import { nativeHash, type RowSql } from "../../verify/row-sql.js";
import { readUncheckedConstraints } from "../../verify/unchecked-constraints.js";
import { byIndex, losersOf, ranking, sameGroup, transformOver, underSettings } from "./sql.js";
import type { TransformedColumn, TransformedTable } from "./state.js";

/** Counts the rows that something is wrong with. */
interface Audit {
  readings: Reading[];
  problem: (rows: number) => string;
}

function imageOf(columns: TransformedColumn[]): string {
  return `row(${columns.map(({ name, type }) => `t.${identifier(name)}::${type}`).join(", ")})::text`;
}

/**
 * Compares an output with its rules run afresh on the raw copies. With a dedupe, that needs no sort: the result is right if
 * the winners and the losers together are the rules' rows, each group has one winner, and no loser ranks before it.
 */
export async function compareTransformed(
  servers: Servers,
  sides: Sides,
  transformed: TransformedTable,
  pairs: Map<number, TablePair>,
  options: CompareOptions,
): Promise<TransformedComparison> {
  const { target } = sides;
  const snapshot = options.snapshots.target.name;
  const slicesOf = (oids: number[]): Promise<Slice[]> =>
    cutIntoSlices(target, oids, options.chunk, servers.target.version);
  const reading = ({ table, bytes, whole }: Omit<Slice, "from">, sum: string, from: string): Reading => ({
    side: "target",
    snapshot,
    table,
    bytes,
    sql: underSettings(transformed, tally(sum, from, { whole })),
  });
  const sum = options.checksums ? nativeHash(imageOf(transformed.columns)) : "0";

  const afresh: Reading[] = [];
  for (const transform of transformed.rules) {
    const slices = await slicesOf(transform.inputs.map((oid) => (pairs.get(oid) as TablePair).into.oid));
    afresh.push(...slices.map((slice) => reading(slice, sum, `${transformOver(transform, slice.from)} t`)));
  }
  const winners = await slicesOf([transformed.into.oid]);
  const losers = transformed.dedupe
    ? await slicesOf([await target.value<number>("select $1::regclass::oid", [qualified(losersOf(transformed))])])
    : [];
  const held = [...winners, ...losers].map((slice) => reading(slice, sum, slice.from));
  const audit = (slices: Slice[], wrong: string): Reading[] =>
    slices.map((slice) => reading(slice, "0", `${slice.from} and ${wrong}`));
  const audits: Audit[] = [
    {
      readings: audit(losers, `${groupsFirst(transformed)} is not true`),
      problem: (rows) => `${counted(rows, "duplicate")} should have won`,
    },
    {
      readings: audit(
        transformed.dedupe && !transformed.key ? winners : [],
        `(select count(*) ${winnersOfGroup(transformed)}) > 1`,
      ),
      problem: (rows) => `${counted(rows, "row")} should not all have won`,
    },
    ...(await readUncheckedConstraints(target, [transformed.into.oid])).map(({ name, breaches }): Audit => ({
      readings: [reading({ table: transformed.into, bytes: 0, whole: true }, "0", breaches)],
      problem: (rows) => `${name} ${BROKEN} ${counted(rows, "row")}`,
    })),
  ];

  const results = await takeReadings(
    servers,
    sides,
    [{ readings: [...afresh, ...held, ...audits.flatMap(({ readings }) => readings)] }],
    options,
  );
  const [expected, found] = [addUp(afresh, results), addUp(held, results)];
  const same = expected.rows === found.rows && expected.sum === found.sum;
  const problems = audits.flatMap(({ readings, problem }) => {
    const { rows } = addUp(readings, results);
    return rows > 0 ? [problem(rows)] : [];
  });
  const key = transformed.dedupe?.by ?? transformed.key ?? transformed.columns.map(({ name }) => name);
  const differences = same
    ? []
    : await givingWay(
        servers,
        { purpose: "verify", name: `find the differing rows of ${transformed.into.label}` },
        (own) =>
          findDifferingRows(key, nativeHash, (side, query) =>
            inSnapshot(own.target, snapshot, transformed.into, () =>
              own.target.rows(underSettings(transformed, query(wholeSide(transformed, pairs, key, side === "source")))),
            ),
          ),
      );
  return {
    name: transformed.into.label,
    ruleRows: expected.rows,
    targetRows: found.rows,
    equal: same && problems.length === 0,
    differences,
    problems,
  };
}

function winnersOfGroup(transformed: TransformedTable): string {
  return `from ${targetRows(transformed)} w where ${byIndex(transformed, "w", "t")} and ${sameGroup(transformed, "w", "t")}`;
}

/** Whether the winner of the loser `t`'s group comes before it. */
function groupsFirst(transformed: TransformedTable): string {
  return `(
    select rcdml_won
    from (select ${columnList(transformed.columns, "w.")}, true as rcdml_won ${winnersOfGroup(transformed)} union all select t.*, false) rival
    order by ${ranking(transformed)}, rcdml_won desc limit 1)`;
}

function wholeSide(
  transformed: TransformedTable,
  pairs: Map<number, TablePair>,
  key: string[],
  afresh: boolean,
): RowSql {
  const typed = transformed.columns.map(({ name, type }) => `${identifier(name)}::${type}`).join(", ");
  const parts = afresh
    ? transformed.rules.flatMap((transform) =>
        transform.inputs.map((oid) => transformOver(transform, targetRows(pairs.get(oid) as TablePair))),
      )
    : [targetRows(transformed), ...(transformed.dedupe ? [qualified(losersOf(transformed))] : [])];
  return {
    table: `(${parts.map((part) => `select ${typed} from ${part} part`).join(" union all ")}) t`,
    row: imageOf(transformed.columns),
    key: imageOf(key.flatMap((name) => transformed.columns.filter((column) => column.name === name))),
  };
}
