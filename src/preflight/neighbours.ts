import { readCatalogTables } from "../catalog/relations.js";
import { readTwins, twinsIn } from "../catalog/target.js";
import { describeTenant, shortName } from "../plan/names.js";
import type { TenantPlan } from "../plan/plan.js";
import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { ANY_HOME, atHome, HOME } from "../postgres/sql/home.js";
import type { QualifiedName } from "../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../report/finding.js";
import { readResidents, readTenancy } from "../state/homes.js";
import type { SourceNotes } from "../state/source-notes.js";
import { oidsOf } from "../state/tables.js";
import { nameOf, say, shellWords, type Text } from "../words.js";

/** A table is a migration's once that has published it, or put a guard on it. */
const CLAIMED = `
  select prrelid::regclass::text from pg_publication_rel join pg_publication p on p.oid = prpubid where pubname = $2 and prrelid = any ($1)
  union
  select tgrelid::regclass::text from pg_trigger join pg_proc f on f.oid = tgfoid
  where tgrelid = any ($1) and pronamespace = to_regnamespace($3) and tgname ~ '^${ANY_HOME}_' order by 1`;

/** The other migrations of this database that want any of these tables, or that `tenant`'s rows of them. */
export async function findRivals(
  database: Connection,
  tables: { oid: number }[],
  tenant?: TenantPlan,
): Promise<Finding[]> {
  const findings: Finding[] = [];
  const side = nameOf(database.side);
  for (const resident of (await readResidents(database)).filter(({ home }) => home !== database.home)) {
    const { notes, hasState, home } = resident;
    const schema = atHome(HOME, home);
    if (!notes && !hasState) {
      const problem = say`The ${side} already has a schema named ${schema} or ${schema}_staging.`;
      findings.push(blocker("name-taken", problem, "No migration is using it, and it would not move. Rename it."));
      continue;
    }
    const wanted = await database.values<string>(CLAIMED, [oidsOf(tables), notes?.name, schema]);
    if (wanted.length === 0) continue;
    const other = (await readTenancy(database, resident)) ?? notes;
    const name = shortName(other?.name.replace(notes?.backTo ? /_back$/ : "", "") ?? "");
    const command = (verb: string): string => shellWords(["rcdml", verb, "--name", name]);
    if (other?.tenant && (tenant || notes?.ending)) {
      const who = describeTenant(other.tenant);
      if (!tenant)
        findings.push(
          warning(
            "other-migration",
            `The guard that refuses the writes of ${who}, which has moved away, is left behind.`,
            "See that no client still brings them here.",
          ),
        );
      else if (tenant.keys.some((key) => other.tenant?.keys.includes(key)))
        findings.push(refuseSameTenant(side, who, name, notes));
      continue;
    }
    findings.push(
      notes?.ending
        ? blocker(
            "other-migration",
            say`The migration ${name} has moved ${listed(wanted, 10)} away from the ${side}, which has only their sealed, older rows.`,
            `Leave them out, with tables in the plan. Or drop them, with that migration's addresses and: ${command("purge")}`,
          )
        : blocker(
            "other-migration",
            say`Another migration, ${name}, has ${listed(wanted, 10)} on the ${side}.`,
            `Leave them out, with tables in the plan. Or finish that one first, up to its cleanup: with its addresses, see ${command("status")}`,
          ),
    );
  }
  return findings;
}

export function refuseSameTenant(side: Text, who: string, name: string, notes: SourceNotes | undefined): Finding {
  const command = (...words: string[]): string => shellWords(["rcdml", ...words, "--name", name]);
  return notes?.ending
    ? blocker(
        "other-migration",
        say`The migration ${name} has moved ${who} away from the ${side}, and its guard still refuses that tenant's writes.`,
        `To let the tenant come back, give that migration's addresses to: ${notes.backTo ? command("cleanup", "--drop-copy") : `${command("purge")}\nand then to: ${command("cleanup", "--unseal")}`}`,
      )
    : blocker(
        "other-migration",
        say`Another migration, ${name}, has ${who} on the ${side}.`,
        `Finish that one first, up to its cleanup: with its addresses, see ${command("status")}`,
      );
}

/** On the target, where they go by their names. */
export async function findRivalsFor(target: Connection, tables: QualifiedName[]): Promise<Finding[]> {
  const find = await readTwins(target);
  return findRivals(
    target,
    tables.flatMap((table) => find(table) ?? []),
  );
}

/** Whether the target is in use for more than these tables. */
export async function hasOtherTenants(target: Connection, tables: QualifiedName[]): Promise<boolean> {
  const [present, residents] = await Promise.all([readCatalogTables(target), readResidents(target)]);
  const ours = new Set(tables.map(twinsIn(target, present)));
  return present.some((table) => !ours.has(table)) || residents.some(({ home }) => home !== target.home);
}
