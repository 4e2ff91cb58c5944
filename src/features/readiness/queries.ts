import type pg from "pg";
import { granteeOf, ownerOf, type Ownership } from "../../copy/definitions/ownership.js";
import { asError } from "../../errors.js";
import type { Using } from "../../migration/migration.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { OUR_SEARCH_PATH } from "../../postgres/connect/settings.js";
import { hasCode, ServerError, type Side, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Connected } from "../../postgres/connect/workers.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import { textIn, withBothNames } from "../../postgres/sql/renames.js";
import { nameIn, Sql } from "../../postgres/sql/syntax.js";
import type { QueryComparison } from "../../report/queries.js";
import { type Homes, mended, type Wording } from "./guesses.js";
import { missedBy, readMissingIndexes } from "./missing-indexes.js";
import { choosePlanner, type Planner, Withheld } from "./planner.js";
import { type HeavyStatement, readHeavyStatements, readHomes } from "./statements.js";

/** A plan of another shape is much worse if it costs this many times as much, and this much more. */
const [TIMES, MORE] = [4, 25];

const PREPARE = "prepare rcdml_statement as ";
/** It runs under the statement's own search path. */
const COUNT_PARAMETERS = `
  select pg_catalog.cardinality(parameter_types)::pg_catalog.text from pg_catalog.pg_prepared_statements
  where name operator(pg_catalog.=) 'rcdml_statement'`;
/** For one statement. Each may cost two round trips. */
const MOST_GUESSES = 50;

interface Planned {
  cost: number;
  plan: string;
}

/** One side, and the search path that its sessions begin with. */
interface Place {
  connection: Connection;
  searchPath: string;
}

/** The plan that serves for any values. Its transaction is read-only, and is rolled back. */
async function plan(
  { connection, searchPath: usual }: Place,
  planner: Planner,
  { role, searchPath }: HeavyStatement,
  { text, schemas }: Wording,
): Promise<Planned | ServerError> {
  const path = withBothNames(connection, [searchPath ?? usual, ...schemas.map(identifier)].filter(Boolean).join(", "));
  const end = (): Promise<number> => connection.run("rollback; deallocate all");
  // Two round trips. The nulls that stand for its values would prune every partition, and the replica role would pass over rules.
  const prepared = Promise.all([
    connection.run(`
      begin; ${planner.setup}; set transaction read only;
      set local plan_cache_mode = force_generic_plan; set local enable_partition_pruning = off;
      set local lock_timeout = '1s'; set local statement_timeout = '10s';
      select set_config(name, reset_val, true) from pg_settings where name = 'session_replication_role' and setting <> reset_val;
      select set_config('search_path', ${literal(path.split('"$user"').join(identifier(role)))}, true)`),
    planner.run(PREPARE + (connection.side === "target" ? textIn(connection, text) : text)),
    planner.ask(COUNT_PARAMETERS),
  ]);
  try {
    const count = Number((await prepared)[2][0]);
    const values = count > 0 ? `(${Array.from({ length: count }, () => "null").join(", ")})` : "";
    const [lines] = await Promise.all([planner.ask(`explain execute rcdml_statement ${values}`), end()]);
    return { cost: Number(/\(cost=[\d.]+?\.\.([\d.]+)/.exec(lines[0] ?? "")?.[1] ?? 0), plan: lines.join("\n") };
  } catch (error) {
    if (!(error instanceof ServerError)) throw error;
    await end();
    return error;
  }
}

/** Has the source plan it, with as many guesses as that takes. If none helps, the error is the first that a search path did not mend. */
async function planOnSource(
  source: Place,
  planner: Planner,
  statement: HeavyStatement,
  homes: Homes,
): Promise<{ wording: Wording; planned: Planned } | ServerError> {
  const errors: ServerError[] = [];
  let wording: Wording | undefined = { text: statement.text, schemas: [] };
  while (wording && errors.length < MOST_GUESSES) {
    const planned: Planned | ServerError = await plan(source, planner, statement, wording);
    if (!(planned instanceof ServerError)) return { wording, planned };
    errors.push(planned);
    const position = planned.position ?? Number((planned.cause as pg.DatabaseError).internalPosition ?? 0);
    const before: string[] = [...wording.text].slice(0, Math.max(0, position - 1 - PREPARE.length));
    wording = mended(wording, planned, before.join("").length, homes);
  }
  return (errors.find((error) => !hasCode(error, SQLSTATE.undefinedTable)) ?? errors.at(-1)) as ServerError;
}

/** In a session that has the database's own formats and settings. */
function withPlace<Result>(server: Server, use: (place: Place) => Promise<Result>): Promise<Result> {
  const enter = async (connection: Connection): Promise<Result> =>
    use({
      connection,
      searchPath: await connection.value<string>(`show search_path; set ${OUR_SEARCH_PATH}, pg_temp`),
    });
  return server.withConnection("queries", enter, { nativeFormats: true });
}

/** A merge may be holding the table, and the grants that the plan drops are the operator's to make. */
function saysNothing(
  outcome: Planned | ServerError,
  { grants }: Ownership,
): outcome is ServerError & { code: "55P03" | "42501" } {
  return hasCode(outcome, SQLSTATE.lockNotAvailable, ...(grants === "drop" ? [SQLSTATE.insufficientPrivilege] : []));
}

/** Many of our own statements only call functions, and cannot be told from the application's by their text. */
function touchesTable({ plan }: Planned): boolean {
  return /((Seq|Index|Only|Heap|Tid|Range|Sample|Foreign|Custom) Scan|Insert on|Update on|Delete on|Merge on) /.test(
    plan,
  );
}

/** The same, as far as one can tell without a plan. */
function namesAny({ text }: HeavyStatement, homes: Homes): boolean {
  return Sql.of(text).tokens.some((token) => homes.has(nameIn(token)));
}

/** Its steps, without their figures. Two servers may put other prices on the same work. */
function shapeOfPlan({ plan }: Planned): string {
  return [...plan.matchAll(/^(.*)\(cost=/gm)].map(([, step]) => step).join("\n");
}

function isMuchWorse(ours: Planned, theirs: Planned): boolean {
  return theirs.cost >= Math.max(TIMES * ours.cost, ours.cost + MORE) && shapeOfPlan(ours) !== shapeOfPlan(theirs);
}

/** Has both sides plan the source's heaviest statements, as the application's sessions would. */
export async function compareQueries(
  migration: Connected & Using<"stored" | "requireFinished" | "scope" | "step">,
): Promise<QueryComparison> {
  const { servers } = migration;
  if (migration.stored) migration.requireFinished("bulk-copy", "queries");
  const statements = await readHeavyStatements(migration.source);
  migration.step("queries.plan");
  const [missing, homes] = await Promise.all([readMissingIndexes(migration), readHomes(migration.source)]);
  const { selection } = migration.scope;
  const owners = await migration.source.values<string>("select distinct pg_get_userbyid(relowner) from pg_class");
  const total = statements.reduce((sum, { milliseconds }) => sum + milliseconds, 0);
  const found: Omit<Required<QueryComparison>, "skipped"> = { compared: 0, alarms: [], unplanned: [] };
  const compare = async (sides: Record<Side, Place>, statement: HeavyStatement): Promise<void> => {
    const skip = (error: ServerError | Withheld, side: Side): void => {
      let why = asError(error.cause ?? error).message;
      if (hasCode(error, SQLSTATE.lockNotAvailable)) why = `one of its tables is locked on the ${side}`;
      found.unplanned.push({ statement: statement.text, error: why });
    };
    const [here, there] = await Promise.all([
      choosePlanner(sides.source.connection, statement.role),
      choosePlanner(
        sides.target.connection,
        (owners.includes(statement.role) ? ownerOf : granteeOf)(statement.role, selection),
      ),
    ]);
    if ((here instanceof Withheld || there instanceof Withheld) && !namesAny(statement, homes)) return;
    if (here instanceof Withheld) return skip(here, "source");
    if (there instanceof Withheld) return skip(there, "target");
    const ours = await planOnSource(sides.source, here, statement, homes);
    if (ours instanceof ServerError) return skip(ours, "source");
    const [source, target] = [ours.planned, await plan(sides.target, there, statement, ours.wording)];
    if (saysNothing(target, selection)) return skip(target, "target");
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
  await withPlace(servers.source, (source) =>
    withPlace(servers.target, async (target) => {
      for (const statement of statements) await compare({ source, target }, statement);
    }),
  );
  return { ...found, skipped: found.unplanned.length };
}
