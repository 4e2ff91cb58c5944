import { checkCommand } from "../../cutover/plan-commands.js";
import { ConnectionLost, Failure } from "../../errors.js";
import type { Migration } from "../../migration/migration.js";
import { counted, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { Unreachable } from "../../postgres/connect/server.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { literal, qualified } from "../../postgres/sql/identifiers.js";
import { schemaIn } from "../../postgres/sql/renames.js";
import { describeInvalidation, passingSlotName, readSlot } from "../../postgres/wal/slots.js";
import { explainPluginFailure } from "../../preflight/plugin.js";
import { checkReplication, readServerFacts } from "../../preflight/source-server.js";
import { asWarnings, blocker, type Finding, those, warning } from "../../report/finding.js";
import { listedTables } from "../../state/tables.js";
import type { Handover } from "../../state/record.js";
import { say, SOURCE, TARGET, turned } from "../../words.js";
import { lineOf, pendingIn, wantedBy } from "./handovers.js";
import { type Publication, readPublications } from "./publications.js";
import { chooseTables } from "../../catalog/source.js";
import { readOthersSlots } from "./slots.js";
import { readSubscription, withSubscriber } from "./subscription.js";

/** Unless this host `cutsOver`, the commands and the subscribers' addresses may well be meant for another. Nor do they stop a rollback. */
export async function checkConsumers(migration: Migration, { cutsOver }: { cutsOver: boolean }): Promise<Finding[]> {
  const { source, servers, stored } = migration;
  if (Math.min(servers.source.version, servers.target.version) < 13_00_00) return [];
  const [wanted, publications] = [wantedBy(migration), await readPublications(source, servers.source)];
  const findings = [
    ...(await findUnlisted(migration)),
    ...(await checkTargetsReaders(migration, wanted.length > 0 ? publications : [])),
  ];
  if (wanted.length === 0) return [...findings, ...warnOfPublications(publications)];

  if (!stored?.back) findings.push(...(await checkDecoding(migration)));
  findings.push(...(await checkRoom(migration, wanted)), ...(await checkPublications(migration, publications)));
  for (const { slot } of wanted) findings.push(...(await checkSlot(migration, slot)));
  const ofLines = (await Promise.all(wanted.map((handover) => checkLine(migration, handover)))).flat();
  return [...findings, ...(cutsOver && !stored?.back ? ofLines : asWarnings(ofLines))];
}

export async function findUnlisted(migration: Migration): Promise<Finding[]> {
  if (migration.stored?.back) return [];
  const slots = await readOthersSlots(migration.source, wantedBy(migration));
  return slots.map((slot) =>
    warning(
      "consumer-unlisted",
      `The plan does not list the slot ${slot}. Whoever reads it will miss all that is written on the target, and a slot that is made there after Go Live lacks the first writes.`,
      `Add this under consumers in the plan, with subscriber: URL if a subscription reads it:\n- { slot: ${slot} }`,
    ),
  );
}

/** A target that is live may have consumers of its own. The slots of a copy that is being adopted are about to go. */
async function checkTargetsReaders(migration: Migration, incoming: Publication[]): Promise<Finding[]> {
  const { source, target, servers, stored, scope } = migration;
  const readers = stored?.back || migration.isAdopting ? [] : await readOthersSlots(target, wantedBy(migration));
  if (readers.length === 0) return [];
  const present = await readPublications(target, servers.target);
  const { tables } = await chooseTables(source, scope);
  const who = `the target has readers (${listed(readers)})`;
  return present.flatMap(({ name, options, allTables, narrowed, schemas }) =>
    those(
      !stored?.planned &&
        allTables &&
        !narrowed &&
        blocker(
          "publication",
          `The target's publication ${name} is FOR ALL TABLES, and ${who}. They would be sent rcdml's own tables, and the copy.`,
          "Have it list its tables until the move is cleaned up.",
        ),
      !stored?.planned &&
        tables.some(({ schema }) => schemas.includes(schemaIn(target, schema))) &&
        blocker(
          "publication",
          `The target's publication ${name} would take in the tables that move, and ${who}. They would be sent the whole copy.`,
          "Have it list its tables until the move is cleaned up.",
        ),
      incoming.some((each) => each.name === name && each.options !== options) &&
        blocker(
          "publication",
          `Both sides have a publication ${name}, with other options, and ${who}.`,
          "Give the two the same options, or one of them another name.",
        ),
    ),
  );
}

function warnOfPublications(publications: Publication[]): Finding[] {
  return those(
    publications.length > 0 &&
      warning(
        "definition-left",
        say`These stay on the ${SOURCE}, untouched, and do not move: ${listed(publications.map(({ name }) => `publication ${name}`))}.`,
        "To move them, list the slots that read them under consumers in the plan.",
      ),
  );
}

async function checkDecoding({ servers, target, scope }: Migration): Promise<Finding[]> {
  return (await checkReplication(servers.target, target, await readServerFacts(target), scope.name, true))
    .filter(({ code }) => ["wal-level", "privilege", "version"].includes(code))
    .map((found) => ({ ...found, problem: say`For the consumers: ${turned(found.problem)}`, fix: turned(found.fix) }));
}

async function checkRoom(
  { target, stored, plan, scope, isAdopting }: Migration,
  wanted: Handover[],
): Promise<Finding[]> {
  // Those that came with a copy's files are about to be dropped.
  const ours = (isAdopting ? wanted : pendingIn(stored)).map(({ slot }) => slot);
  const { most, others } = await target.row<{ most: number; others: string[] }>(
    `select current_setting('max_replication_slots')::int as most,
            array(select slot_name::text from pg_replication_slots
                  where slot_name <> all ($1) and not (slot_name ~ '^rcdml_' and database = current_database())) as others`,
    [ours],
  );
  // A rollback has a slot of its own there, and takes a second for each snapshot.
  const needed = wanted.length + (!stored?.back && (plan.rollback ?? scope.selection.rollback) ? 2 : 0);
  return those(
    ...wanted.map(
      ({ slot }) =>
        others.includes(slot) &&
        blocker(
          "slot-exists",
          say`The ${TARGET}'s server already has a slot named ${slot}, and its databases share those names.`,
          say`If nothing needs it, run on the ${TARGET}: select pg_drop_replication_slot('${slot}'); Otherwise take it out of consumers.`,
        ),
    ),
    others.length + needed > most &&
      blocker(
        "slot-limit",
        say`The ${TARGET} has ${counted(most - others.length, "free replication slot")}, and with the consumers it needs ${needed}.`,
        say`On the ${TARGET}, set max_replication_slots = ${others.length + needed}, and restart it.`,
      ),
  );
}

async function checkPublications(migration: Migration, publications: Publication[]): Promise<Finding[]> {
  const { source, target, servers, stored, plan, scope } = migration;
  const names = (all: Publication[]): string => listed(all.map(({ name }) => name));
  const wide = publications.filter(({ allTables, schemas }) => allTables || schemas.length > 0);
  const all = publications.filter(({ allTables }) => allTables);
  const narrowsSource = all.length > 0 && !stored?.back && (plan.rollback ?? scope.selection.rollback) === true;
  const foreign = (await readPublications(target, servers.target)).filter(
    ({ name, isOurs }) => !isOurs && publications.some((each) => each.name === name),
  );
  const unknown = publications.filter(({ isUnknown }) => isUnknown);
  const { excluded } = await chooseTables(source, scope);
  const losing = publications.flatMap(({ name, allTables, schemas, tables }) => {
    const own = new Set(tables.map(qualified));
    const left = excluded.filter((table) => allTables || schemas.includes(table.schema) || own.has(qualified(table)));
    return left.length === 0 || stored?.back
      ? []
      : warning(
          "consumer",
          `The publication ${name} has tables that do not move: ${listedTables(left)}. A consumer that is handed over gets no more of their changes, and a rollback does not make up for that.`,
          "If it needs them, give it a second slot on the source for those.",
        );
  });
  return those(
    ...losing,
    publications.length > 0 &&
      !(await mayPublish(target, wide.length > 0 ? "for all tables" : "")) &&
      blocker(
        "privilege",
        say`This role may not create the publication ${names(wide.length > 0 ? wide : publications)} on the ${TARGET}.`,
        wide.length > 0
          ? say`Connect to the ${TARGET} as a superuser or as the provider's admin role, or have that publication list its tables.`
          : say`On the ${TARGET}, grant it create on the database.`,
      ),
    narrowsSource &&
      !(all.every(({ isOurs }) => isOurs) && (await mayPublish(source, "for all tables"))) &&
      blocker(
        "privilege",
        `This role may not narrow the source's publication ${names(all)}, which would send the rollback's tables to the consumers.`,
        "Connect to the source as a superuser, have that publication list its tables, or set rollback: false.",
      ),
    ...foreign.map(({ name, owner }) =>
      blocker(
        "privilege",
        say`The ${TARGET} has the publication ${name} already, and this role may not replace it.`,
        say`On the ${TARGET}, grant ${owner} to the migrating role.`,
      ),
    ),
    unknown.length > 0 &&
      blocker(
        "publication",
        `The publication ${names(unknown)} has sequences or excepts tables, which rcdml cannot hand over.`,
        "Have it list its tables.",
      ),
  );
}

/** Providers grant it in ways that no catalog shows. */
async function mayPublish(database: Connection, what: string): Promise<boolean> {
  try {
    await database.run(`begin; create publication ${passingSlotName("trial")} ${what}`);
    return true;
  } catch (error) {
    if (!hasCode(error, SQLSTATE.insufficientPrivilege)) throw error;
    return false;
  } finally {
    await database.run("rollback");
  }
}

async function checkSlot({ source, target, servers }: Migration, name: string): Promise<Finding[]> {
  const slot = await readSlot(source, name);
  if (!slot || slot.invalidated)
    return [
      blocker(
        "consumer",
        slot ? describeInvalidation(name, slot) : say`The ${SOURCE}'s database has no logical slot named ${name}.`,
        "Correct its line under consumers, or take it out.",
      ),
    ];
  if (slot.plugin === "pgoutput") return [];
  // A slot loads its plugin before it waits for open transactions.
  const trial = `pg_create_logical_replication_slot(${literal(passingSlotName("trial"))}, ${literal(slot.plugin)}, true)`;
  const error = await target
    .run(`set local lock_timeout = 1; select pg_drop_replication_slot(slot_name) from ${trial}`)
    .catch((thrown: unknown) => (thrown instanceof ServerError ? thrown : Promise.reject(thrown as Error)));
  const lack = await explainPluginFailure(servers.target, target, slot.plugin, error);
  return those(
    lack && blocker("plugin", say`The slot ${name} cannot be made. ${turned(lack.problem)}`, turned(lack.fix)),
    warning(
      "consumer",
      `The slot ${name} uses ${slot.plugin}, which heeds no publication. Until cleanup, it also gives the changes to rcdml's own tables.`,
      "Have its reader pass over the schemas whose names start with rcdml.",
    ),
  );
}

async function checkLine(migration: Migration, { slot, by }: Handover): Promise<Finding[]> {
  const line = lineOf(migration, slot);
  if (!line)
    return those(
      by !== "hand" &&
        warning(
          "consumer",
          `An earlier plan had a ${by} for the slot ${slot}, and this command's has no consumers.`,
          "Name that plan with --plan, or the handover will wait for a command that does.",
        ),
    );
  if (line.subscriber === undefined) return checkCommand("consumers.command", line.command, migration.plan.folder);
  try {
    const { name, enabled, keywords } = await withSubscriber(migration, line.subscriber, (subscriber) =>
      readSubscription(subscriber, slot),
    );
    const { user } = keywords;
    const mayReplicate = `
      select exists (select from pg_roles me where rolname = $1 and rolcanlogin and (rolsuper or rolreplication or exists (
        select from pg_roles where rolname = 'rds_replication' and pg_has_role(me.oid, oid, 'member'))))`;
    return those(
      !enabled &&
        warning(
          "consumer",
          `The subscription ${name} is disabled, and is not handed over until it has read the slot ${slot}.`,
          "Enable it before the cutover.",
        ),
      enabled &&
        (await readSlot(migration.source, slot))?.active === false &&
        warning(
          "consumer",
          `The subscription ${name} is not reading the slot ${slot}, and is not handed over until it has.`,
          "Look in the subscriber's log for why.",
        ),
      user !== undefined &&
        !(await migration.target.value<boolean>(mayReplicate, [user])) &&
        warning(
          "consumer",
          say`The subscription ${name} logs in as ${user}, which cannot replicate from the ${TARGET}.`,
          say`Give the ${TARGET} that role, with login, replication and the same password.`,
        ),
    );
  } catch (error) {
    if (!(error instanceof Failure) || migration.servers.source.signal.aborted) throw error;
    const isDown = error instanceof ConnectionLost && !(error instanceof Unreachable && error.lasting);
    if (!isDown) return [blocker(error.code, error.problem, error.advice)];
    return [warning("consumer", error.problem, `The slot ${slot} is not handed over until that server is back.`)];
  }
}
