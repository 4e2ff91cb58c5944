import { readUserSession } from "../apply/user-session.js";
import { cloneDefinitions } from "../catalog/clone.js";
import { carryConfiguration, isConfiguration } from "../catalog/extension-rows.js";
import { readExtensionTables } from "../catalog/extension-tables.js";
import { readSourceTables, type Scope } from "../catalog/source.js";
import type { DefinitionTask } from "../copy/definitions/definitions.js";
import { EXTENSIONS_ALONE } from "../copy/definitions/in-order.js";
import { runOptional } from "../copy/definitions/lenient.js";
import { adviceToSkip, skippableNames, skippedTasks, skipsOf } from "../copy/definitions/skipping.js";
import { LOCKS_OF_STATEMENT, statementOf } from "../copy/queue/worker.js";
import { counted, listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import { ServerError, SQLSTATE } from "../postgres/connect/sqlstate.js";
import type { Connected } from "../postgres/connect/workers.js";
import { batchSize, inBatchesOf, lockAllowance } from "../postgres/locks/lock-table.js";
import { dumpSchema, majorOf, TableLocked } from "../postgres/programs/pg-dump.js";
import { withSnapshot } from "../postgres/wal/snapshot.js";
import { blocker, blockersOf, type Finding, those, warning } from "../report/finding.js";
import { joined, say, type Text } from "../words.js";

/** After this many failures, the rest most likely follow from them. */
const MOST_FAILURES = 10;
/** In milliseconds. */
const LOCK_WAIT = 2000;

/** A connection on which the target has its definitions, or as many as it would take. */
export interface SchemaOnTrial {
  target: Connection;
  isWhole: boolean;
}

/** What the plan's patterns leave out, and those of them that match nothing. */
function tellSkipped(all: DefinitionTask[], skipped: Set<DefinitionTask>, skips: string[]): Finding[] {
  const idle = skips
    .filter((pattern) => skippedTasks(all, [pattern]).length === 0)
    .map((pattern) =>
      warning(
        "filter",
        `${pattern} in definitions.skip matches nothing that can be skipped.`,
        "Check its spelling. For a table, use tables.exclude. A column, a default and a valid check cannot be parted from their table.",
      ),
    );

  const names = [...skipped].flatMap((task) => (skippableNames(task) ? task.label : []));
  const told = those(
    names.length > 0 &&
      warning(
        "definition-left",
        `definitions.skip leaves out ${listed(names, 30)}.`,
        "If that is more than you meant, narrow its patterns.",
      ),
  );
  return [...told, ...idle];
}

/** Makes the clone's definitions on the target, in a transaction that never commits. Reports those that fail, and what `look` finds. */
export async function trySchema(
  sides: Connected,
  scope: Scope,
  look: (trial: SchemaOnTrial) => Promise<Finding[]>,
): Promise<Finding[]> {
  const { servers } = sides;
  const [catalog, session] = [await readSourceTables(sides.source, scope), await readUserSession(servers.source)];
  const archive = await withSnapshot(servers.source, "read the schema", ({ name }) =>
    dumpSchema(servers.source, {
      snapshot: name,
      excluded: catalog.chosen.excluded,
      lockWait: LOCK_WAIT,
      dumper: majorOf(servers.target),
    }),
  ).catch((error: unknown) => {
    if (error instanceof TableLocked) return error;
    throw error;
  });
  if (archive instanceof TableLocked)
    return [warning("untried", `The schema was not tried, since ${archive.message}.`, "Run rcdml check again later.")];
  const selection = { ...scope.selection, definitions: undefined };
  const all = await cloneDefinitions(sides, { selection, session, archive, catalog, again: false });
  const skips = skipsOf(scope.selection);
  const skipped = new Set(skippedTasks(all, skips));
  const tasks = all.filter((task) => !skipped.has(task));

  return servers.target.withConnection("trial", async (target) => {
    await target.run("begin");
    const due = tasks.filter(({ done }) => !done).toSorted((a, b) => a.stage - b.stage);
    const first = due.filter(({ work }) => EXTENSIONS_ALONE.test(work.kind));
    const findings = await tryTasks(target, first);
    if (blockersOf(findings).length === 0) {
      const theirs = await readExtensionTables(target);
      for (const table of (await readExtensionTables(sides.source, scope.selection.tables)).filter(isConfiguration))
        findings.push(
          ...those(
            await carryConfiguration({ source: sides.source, target }, table, theirs, { lasting: true, prunes: true }),
          ),
        );
      findings.push(
        ...(await tryTasks(
          target,
          due.filter((task) => !first.includes(task)),
        )),
      );
    }
    const isWhole = findings.every(({ level, code }) => level === "warning" && code !== "lock-table");
    findings.push(...tellSkipped(all, skipped, skips), ...(await look({ target, isWhole })));
    await target.run("rollback");
    return findings;
  });
}

async function tryTasks(target: Connection, tasks: DefinitionTask[]): Promise<Finding[]> {
  const findings: Finding[] = [];
  const failed = new Set<string>();
  const attempt = (batch: DefinitionTask[]): Promise<ServerError | undefined> =>
    target
      .batch([
        { sql: "savepoint trial", onError: "" },
        ...batch.map(statementOf),
        { sql: "release trial", onError: "" },
      ])
      .then(
        () => undefined,
        async (error: unknown) => {
          if (!(error instanceof ServerError)) throw error;
          await target.run("rollback to trial; release trial");
          return error;
        },
      );
  const tryAlone = async (task: DefinitionTask): Promise<void> => {
    if (task.work.needs.some((key) => failed.has(key))) return void failed.add(task.work.key);
    if (task.work.optional)
      return void findings.push(
        ...(await runOptional(target, task)).map(({ code, problem, fix }) => warning(code, problem, fix)),
      );
    const error = await attempt([task]);
    if (!error) return;
    failed.add(task.work.key);
    findings.push(blocker("schema-fails", say`${error.problem}.`, fixFor(task, error)));
  };

  const allowance = await lockAllowance(target);
  const size = await batchSize(target, { most: 50, locks: 2 * LOCKS_OF_STATEMENT });
  for (const [index, batch] of inBatchesOf(size, tasks).entries()) {
    const held = await target.value<number>("select count(*) from pg_locks where pid = pg_backend_pid()");
    if (held + size * LOCKS_OF_STATEMENT > allowance)
      return findings.concat(
        warning(
          "lock-table",
          `Only ${(index * size).toLocaleString("en-US")} of the ${counted(tasks.length, "definition")} were tried, since the target's lock table holds no more in one transaction.`,
          "rcdml rehearse tries them all.",
        ),
      );
    if (batch.some(({ work }) => work.optional) || (await attempt(batch)))
      for (const task of batch) await tryAlone(task);
    if (blockersOf(findings).length >= MOST_FAILURES) break;
  }
  return findings;
}

function fixFor(task: DefinitionTask, { sqlstate, hint }: ServerError): Text {
  const { work } = task;
  if (work.kind === "EXTENSION")
    return `List it in extensions.exclude, or have a role that may run this on the target: ${work.sql.trim()}`;
  if (work.kind === "OWNER")
    return "Name another role under owners in the plan, or grant that one to the migrating role on the target.";
  if (work.kind === "ACL") return "Revoke that on the source, or set grants: drop in the plan.";
  const fix =
    sqlstate === SQLSTATE.insufficientPrivilege
      ? "Connect to the target as a role that may; or leave it behind with schemas.exclude, or drop it on the source."
      : "Give the target what that needs; or leave it behind with schemas.exclude, or change it on the source.";
  return joined([hint || fix, adviceToSkip(task)], " ");
}
