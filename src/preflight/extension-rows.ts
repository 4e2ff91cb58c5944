import { type ExtensionTable, readExtensionTables } from "../catalog/extension-tables.js";
import type { TableFilter } from "../plan/plan.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import { identifier, literal, qualified } from "../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../report/finding.js";
import { rcdml, say, SOURCE, TARGET } from "../words.js";

function isOwnAffair({ condition, isSequence }: ExtensionTable): boolean {
  return condition === null && !isSequence;
}

/** Before the start, when the target need not have the extension yet, and a table can still be excluded. */
export async function checkExtensionRows(source: Connection, filter: TableFilter): Promise<Finding[]> {
  const role = await source.value<string>("select quote_ident(current_user)");
  const findings: Finding[] = [];
  for (const table of await readExtensionTables(source, filter)) {
    const { label, extension, since, readable } = table;
    if (
      !readable &&
      (table.isSequence ||
        (await source.value<number>("select pg_relation_size(oid) from pg_class where oid::regclass::text = $1", [
          label,
        ])) === 0)
    )
      continue;
    if (!readable)
      findings.push(
        (table.condition === null ? warning : blocker)(
          "extension-rows",
          `${label} belongs to the extension ${extension}, and this role may not read it, so any rows of yours there would stay behind.`,
          say`On the ${SOURCE}: grant usage on schema ${identifier(table.schema)} to ${role}; grant select on ${label} to ${role}; or add it to tables.exclude.`,
        ),
      );
    else if (
      isOwnAffair(table) &&
      (await source.value<boolean>(`select exists (select from only ${label} where xmin <> ${literal(since)})`))
    )
      findings.push(
        warning(
          "extension-rows",
          say`${label} belongs to the extension ${extension}, which does not call it configuration, so its rows do not move. The move stops if the ${TARGET} lacks them.`,
          `If the table is your own: alter extension ${identifier(extension)} drop table ${label}; or add it to tables.exclude.`,
        ),
      );
  }
  return findings;
}

/** Of a row `t`. */
const HASH = "md5(convert_to(t::text, current_setting('server_encoding')))";

function hashes(rows: string): string {
  return `select ${HASH} from (select * from only ${rows}) t`;
}

/** One of these hashes that no row of the target's table has. */
async function findLacking(target: Connection, label: string, wanted: string[]): Promise<string | undefined> {
  if (wanted.length === 0) return undefined;
  return (await target.values<string>(`select unnest($1::text[]) except ${hashes(label)} limit 1`, [wanted]))[0];
}

/** An extension calls only some rows of a table the user's, and the user may have edited the others. So may an update of the extension. */
export async function compareBuiltInRows(
  { source, target }: Sides,
  tables: ExtensionTable[],
  theirs: ExtensionTable[],
): Promise<Finding[]> {
  const findings: Finding[] = [];
  for (const { label, extension, version, since, condition } of tables.filter(
    (table) => table.condition && table.readable,
  )) {
    const twin = theirs.find((table) => table.label === label && table.readable);
    if (!twin) continue;
    const edited = await source.values<string>(
      hashes(`${label} where xmin <> ${literal(since)} and ctid not in (select ctid from only ${label} ${condition})`),
    );
    const lacking = await findLacking(target, label, edited);
    if (lacking === undefined) continue;
    const row = await source.value<string>(`select left(t::text, 60) from only ${label} t where ${HASH} = $1 limit 1`, [
      lacking,
    ]);
    findings.push(
      (twin.version === version ? blocker : warning)(
        "extension",
        say`Built-in rows of ${label}, of the extension ${extension}, were changed on the ${SOURCE}, such as ${row}… They do not move, and the ${TARGET} has others.`,
        say`If the change is yours, make it on the ${TARGET} too.`,
      ),
    );
  }
  return findings;
}

/** The tables whose rows do not move. Those that the extension's script put there may differ with its version. Any other must be on the target too. */
export async function compareExtensionRows(
  { source, target }: Sides,
  tables: ExtensionTable[],
  theirs: ExtensionTable[],
): Promise<Finding[]> {
  const members = tables.filter((table) => isOwnAffair(table) && table.readable);
  const present = new Set(theirs.map(qualified));
  const findings: Finding[] = [];
  for (const table of members) {
    const { label, extension, since } = table;
    const there = present.has(qualified(table));
    const wanted = await source.values<string>(
      hashes(there ? `${label} where xmin <> ${literal(since)}` : `${label} limit 1`),
    );
    if (wanted.length === 0) continue;
    if (there && (await findLacking(target, label, wanted)) === undefined) continue;
    findings.push(
      blocker(
        "extension-rows",
        say`${label} belongs to the extension ${extension}, so its rows do not move, and the ${TARGET} lacks ${there ? "some of them" : "the table"}.`,
        there
          ? say`Copy those rows to the ${TARGET} by hand, then run the same command again.`
          : say`If the table is your own, run on the ${SOURCE}: alter extension ${identifier(extension)} drop table ${label}; and then: ${rcdml("bulk-copy", "--redo")}`,
      ),
    );
  }
  return findings;
}
