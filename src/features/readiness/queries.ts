import { asError } from "../../errors.js";
import type { Migration } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connection.js";
import type { Sides } from "../../postgres/crew.js";
import { identifier, literal } from "../../postgres/identifiers.js";
import { hasCode, ServerError, type Side, SQLSTATE } from "../../postgres/sqlstate.js";
import type { QueryComparison } from "../../report/queries.js";
import { type Homes, mended, type Wording } from "./guesses.js";
import { readMissingIndexes, missedBy } from "./missing-indexes.js";
import { type HeavyStatement, readHeavyStatements, readHomes } from "./statements.js";

/** A plan of another shape is much worse if it costs this many times as much, and this much more. */
const [TIMES, MORE] = [4, 25];

const PREPARE = "prepare rcdml_statement as ";
/** For one statement. Each may cost two round trips. */
const MOST_GUESSES = 50;

interface Planned {
  cost: number;
  plan: string;
}

/** The plan that serves for any values. EXPLAIN runs nothing, and its transaction is read-only besides. */
async function plan(
  connection: Connection,
  { role, searchPath }: HeavyStatement,
  { text, schemas }: Wording,
): Promise<Planned | ServerError> {
  const own = searchPath === null ? "pg_catalog.current_setting('search_path')" : literal(searchPath);
  const path = `pg_catalog.concat_ws(', ', nullif(${own}, ''), ${["null", ...schemas.map(identifier).map(literal)].join(", ")})`;
  const end = (): Promise<number> => connection.run("rollback; deallocate all");
  // Two round trips. The nulls that stand for its values would prune every partition.
  const prepared = Promise.all([
    connection.run(`
      begin read only;
      set local plan_cache_mode = force_generic_plan; set local enable_partition_pruning = off;
      set local lock_timeout = '1s'; set local statement_timeout = '10s';
      select pg_catalog.set_config('search_path', pg_catalog.replace(${path}, '"$user"', ${literal(identifier(role))}), true)`),
    connection.runOne(PREPARE + text),
    connection.value<number>(
      "select pg_catalog.cardinality(parameter_types) from pg_catalog.pg_prepared_statements where name = 'rcdml_statement'",
    ),
  ]);
  try {
    const [, , count] = await prepared;
    const values = count > 0 ? `(${Array.from({ length: count }, () => "null").join(", ")})` : "";
    const [lines] = await Promise.all([connection.values<string>(`explain execute rcdml_statement ${values}`), end()]);
    return { cost: Number(/\(cost=[\d.]+?\.\.([\d.]+)/.exec(lines[0] ?? "")?.[1] ?? 0), plan: lines.join("\n") };
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    await end();
    return error;
  }
}

/** Has the source plan it, with as many guesses as that takes. If none helps, the error is the first that a search path did not mend. */
async function planOnSource(
  source: Connection,
  statement: HeavyStatement,
  homes: Homes,
): Promise<{ wording: Wording; planned: Planned } | ServerError> {
  const errors: ServerError[] = [];
  let wording: Wording | undefined = { text: statement.text, schemas: [] };
  while (wording && errors.length < MOST_GUESSES) {
    const planned: Planned | ServerError = await plan(source, statement, wording);
    if (!(planned instanceof ServerError)) return { wording, planned };
    errors.push(planned);
    const before: string[] = [...wording.text].slice(0, Math.max(0, (planned.position ?? 0) - 1 - PREPARE.length));
    wording = mended(wording, planned, before.join("").length, homes);
  }
  return (errors.find((error) => !hasCode(error, SQLSTATE.undefinedTable)) ?? errors.at(-1)) as ServerError;
}

/** A merge may be holding the table. */
function isLockedOut(outcome: Planned | ServerError): outcome is ServerError & { code: "55P03" } {
  return hasCode(outcome, SQLSTATE.lockNotAvailable);
}

/** Many of our own statements only call functions, and cannot be told from the application's by their text. */
function touchesTable({ plan }: Planned): boolean {
  return /((Seq|Index|Only|Heap|Tid|Range|Sample|Foreign|Custom) Scan|Insert on|Update on|Delete on|Merge on) /.test(
    plan,
  );
}

/** Its steps, without their figures. Two servers may put other prices on the same work. */
function shapeOfPlan({ plan }: Planned): string {
  return [...plan.matchAll(/^(.*)\(cost=/gm)].map(([, step]) => step).join("\n");
}

function isMuchWorse(ours: Planned, theirs: Planned): boolean {
  return theirs.cost >= Math.max(TIMES * ours.cost, ours.cost + MORE) && shapeOfPlan(ours) !== shapeOfPlan(theirs);
}

/** Has both sides plan the source's heaviest statements, as the application's sessions would. */
export async function compareQueries(migration: Migration): Promise<QueryComparison> {
  const { servers } = migration;
  if (migration.stored) migration.requireFinished("bulk-copy", "queries");
  const statements = await readHeavyStatements(migration.source);
  migration.step("queries.plan");
  const [missing, homes] = await Promise.all([readMissingIndexes(migration), readHomes(migration.source)]);
  const total = statements.reduce((sum, { milliseconds }) => sum + milliseconds, 0);
  const found: Omit<Required<QueryComparison>, "skipped"> = { compared: 0, alarms: [], unplanned: [] };
  const compare = async (sides: Sides, statement: HeavyStatement): Promise<void> => {
    const skip = (error: ServerError, side: Side): void => {
      const why = isLockedOut(error) ? `one of its tables is locked on the ${side}` : asError(error.cause).message;
      found.unplanned.push({ statement: statement.text, error: why });
    };
    const ours = await planOnSource(sides.source, statement, homes);
    if (ours instanceof ServerError) return skip(ours, "source");
    const [source, target] = [ours.planned, await plan(sides.target, statement, ours.wording)];
    if (isLockedOut(target)) return skip(target, "target");
    if (!(target instanceof ServerError || touchesTable(source))) return;
    found.compared++;
    const { text, calls, milliseconds } = statement;
    const { schemas } = ours.wording;
    const share = total > 0 ? milliseconds / total : 0;
    const alarm = { source, calls, share, statement: text, ...(schemas.length > 0 && { guessedSchemas: schemas }) };
    if (target instanceof ServerError)
      found.alarms.push({ ...alarm, target: null, error: asError(target.cause).message });
    else if (isMuchWorse(source, target)) found.alarms.push({ ...alarm, target, error: null });
    else {
      const index = missedBy(target.plan, missing)?.name;
      if (index !== undefined) found.alarms.push({ ...alarm, target, index, error: null });
    }
  };
  const asApplication = { nativeFormats: true, triggers: true };
  const compareAll = async (sides: Sides): Promise<void> => {
    for (const statement of statements) await compare(sides, statement);
  };
  await servers.source.withConnection(
    "queries",
    (source) => servers.target.withConnection("queries", (target) => compareAll({ source, target }), asApplication),
    asApplication,
  );
  return { ...found, skipped: found.unplanned.length };
}
