import { groupedBy } from "../../catalog/objects.js";
import { leftOutBy, readLeftBehind, type Scope, scopeOf } from "../../catalog/source.js";
import { type Failure, refusal, Refusal } from "../../errors.js";
import type { Feature } from "../../migration/features.js";
import type { Invocation, Using } from "../../migration/migration.js";
import { openServer, withSide } from "../../migration/opening/connect.js";
import { requireNotMovingAway } from "../../migration/opening/load.js";
import { shortName } from "../../plan/names.js";
import { neighbourOf } from "../../postgres/connect/address.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Unreachable } from "../../postgres/connect/server.js";
import { ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { identifier, leavingOut } from "../../postgres/sql/identifiers.js";
import { readLocaleOptions } from "../../postgres/sql/locale.js";
import { readUsedRoles } from "../../preflight/roles.js";
import { type Finding, those, warning } from "../../report/finding.js";
import { requireTwoDatabases } from "../../state/runner-lock.js";
import { say } from "../../words.js";
import { type Database, newDatabase, planDatabase, planExtensions, readDatabase, wantedDatabase } from "./database.js";
import { planRoles, type RoleChanges } from "./roles.js";
import { type Changes, runChanges, type Undone } from "./steps.js";

export interface Preparation {
  /** What was run, or with `dryRun` would be. No secret is in them. */
  statements: string[];
  /** Those of them that the target refused. */
  undone: Undone[];
  /** How what the target has already differs from the source's. It is left as it is. */
  differences: string[];
  needPasswords: string[];
  /** With `databases`: each one's own. */
  databases?: (Preparation & { database: string })[];
}

/** Where to connect while the target's database is still to be made. */
const LOBBIES = ["postgres", "template1"];

export const PREPARATIONS: Feature = {
  check: warnOfUnprepared,
  participant: (migration) => ({
    async ready() {
      for (const { code, problem, fix } of await warnOfUnprepared(migration))
        migration.emit({ type: "warning", code, message: say`${problem} ${fix}` });
    },
  }),
};

/** The target's owner, settings and grants are then its other tenants' too. */
function isMerge({ selection }: Scope): boolean {
  return selection.schemas?.rename !== undefined;
}

async function warnOfUnprepared(migration: Sides & Using<"command" | "scope">): Promise<Finding[]> {
  const { command, scope, target } = migration;
  if (command.isRollback || command.scratch !== undefined) return [];
  const { wanted, roles } = await survey(migration, scope);
  const ofDatabase = isMerge(scope) ? [] : planDatabase(wanted, await readDatabase(target), { access: true }).steps;
  const steps = [...roles.steps, ...ofDatabase];
  const sql = steps.map(({ shown }) => `${shown};`);
  return those(
    sql.length > 0 &&
      warning(
        "unprepared",
        `The target lacks some of the source's roles, settings or grants on the database, which the move does not bring.`,
        `Run rcdml prepare. By hand, on the target: ${sql.slice(0, 30).join(" ")}${sql.length > 30 ? " and the rest of rcdml prepare --dry-run" : ""}`,
      ),
  );
}

/** Gives a rehearsal's own database what `prepare` gives the target's. */
export async function furnishScratch(migration: Sides & Using<"scope">): Promise<void> {
  const { source, target, scope } = migration;
  const present = await readDatabase(target);
  const wanted = wantedDatabase(await readDatabase(source), scope.selection, present.owner);
  // What is refused here is found, with its fix, by the checks that follow.
  await runChanges(target, [
    ...planDatabase(wanted, present, { access: false }).steps,
    ...planExtensions(wanted, present, await target.value<string>("select current_user")),
  ]);
}

async function survey(sides: Sides, scope: Scope): Promise<{ wanted: Database; roles: RoleChanges }> {
  const { source, target } = sides;
  const wanted = wantedDatabase(
    await readDatabase(source),
    scope.selection,
    await target.value<string>("select current_user"),
  );
  const used = [
    ...(await readUsedRoles(source, { dependents: await readLeftBehind(source, scope) }, scope.selection)),
    { name: wanted.owner, owns: true },
    ...[...wanted.grants, ...wanted.settings].flatMap(({ role }) => (role === null ? [] : { name: role, owns: false })),
  ];
  const once = [...groupedBy(used, ({ name }) => name)].map(([name, same]) => ({
    name,
    owns: same.some(({ owns }) => owns),
  }));
  return { wanted, roles: await planRoles(sides, once, scope.selection) };
}

/** Makes the target's roles, its database, and that database's settings, grants and extensions. It can be run again. */
export function prepare(invocation: Invocation, { dryRun }: { dryRun: boolean }): Promise<Preparation> {
  const { plan, addresses } = invocation;
  const scope = scopeOf(plan, addresses.source.dbname);
  const result: Preparation = { statements: [], undone: [], differences: [], needPasswords: [] };
  const apply = async (target: Connection, { steps, differences }: Changes): Promise<void> => {
    result.statements.push(...steps.map(({ shown }) => `${shown};`));
    result.differences.push(...differences);
    if (!dryRun) result.undone.push(...(await runChanges(target, steps)));
  };

  // Whatever other migrations the two have, this one has its own name.
  invocation = { ...invocation, plan: { ...plan, name: shortName(scope.name) } };
  return withSide(invocation, "source", async (source) => {
    await source.run(leavingOut(leftOutBy(scope.selection)) || "select");
    return onTargetServer(invocation, async (lobby, exists) => {
      if (exists) {
        await requireTwoDatabases({ source, target: lobby });
        await withSide(invocation, "target", requireNotMovingAway, { beside: true });
      }
      const { wanted, roles } = await survey({ source, target: lobby }, scope);
      await apply(lobby, roles);
      result.needPasswords = roles.needPasswords;

      const me = await lobby.value<string>("select current_user");
      const furnish = (target: Connection, present: Database): Promise<void> => {
        const { steps, differences } = planDatabase(exists && isMerge(scope) ? present : wanted, present, {
          access: true,
        });
        return apply(target, { differences, steps: [...planExtensions(wanted, present, me), ...steps] });
      };
      if (!exists)
        result.statements.push(await createDatabase({ source, target: lobby }, addresses.target.dbname, dryRun));
      if (dryRun && !exists) await furnish(lobby, newDatabase(addresses.target.dbname, me));
      else if (exists) await furnish(lobby, await readDatabase(lobby));
      else await withSide(invocation, "target", async (target) => furnish(target, await readDatabase(target)));
      return result;
    });
  });
}

/** On the target's database if that exists, and otherwise on another of its server. */
async function onTargetServer<Result>(
  invocation: Invocation,
  work: (connection: Connection, exists: boolean) => Promise<Result>,
): Promise<Result> {
  const { target } = invocation.addresses;
  const failures: Failure[] = [];
  for (const dbname of [target.dbname, ...LOBBIES]) {
    const server = openServer(
      { ...invocation, addresses: { ...invocation.addresses, target: neighbourOf(target, dbname) } },
      "target",
    );
    try {
      const connection = await server.connect("prepare").catch((error: unknown) => {
        if (
          !(error instanceof Unreachable) ||
          (failures.length === 0 && (error.cause as { code?: string }).code !== SQLSTATE.unknownDatabase)
        )
          throw error;
        failures.push(error);
      });
      if (connection) return await work(connection, dbname === target.dbname);
    } finally {
      server.close();
    }
  }
  throw refusal(
    "no-database",
    say`The target's server has no database ${target.dbname}, and this role can connect to neither ${LOBBIES.join(" nor ")} to make it.\n${failures[1]?.problem ?? ""}`,
    "Let it connect, or make the database by hand. Then run the same command again.",
  );
}

/** It is made as our own, and given to its owner like any other, so that failing to give it away still leaves a database. */
async function createDatabase({ source, target }: Sides, name: string, dryRun: boolean): Promise<string> {
  const sql = `create database ${identifier(name)} template template0 ${await readLocaleOptions(source)}`;
  if (dryRun) return `${sql};`;
  await target.run(sql).catch(async (error: unknown) => {
    if (!(error instanceof ServerError)) throw error;
    const fix =
      error.sqlstate === SQLSTATE.insufficientPrivilege
        ? `On the target: alter role ${await target.value<string>("select quote_ident(current_user)")} createdb;`
        : "Make it by hand, with the nearest locale that the target has.";
    throw new Refusal(
      "no-database",
      `Cannot make the database ${name}: ${error.message}.`,
      `The roles are made. ${fix} Then run the same command again.`,
    );
  });
  return `${sql};`;
}
