import { setTimeout as sleep } from "node:timers/promises";
import { POOL_NAME } from "../../freeze/moved-notices.js";
import { isPastSeal } from "../../lifecycle/stage.js";
import type { Using } from "../../migration/migration.js";
import { switchesTraffic } from "../../plan/plan.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { asEvent, blocker, type Finding, requireNoBlockers, those, warning } from "../../report/finding.js";
import { amendSourceNotes } from "../../state/source-notes.js";
import { GO_LIVE, nameOf, say, TARGET } from "../../words.js";
import { mayEnd, OTHER_SESSIONS } from "./sessions.js";

export const BOTH_OPEN = "Both databases will then take writes, so no client may name both any more.";

const READ_ONLY = "default_transaction_read_only";
/** A session that read the old setting may show in the list only after this many milliseconds. */
const LOGIN = 100;

const IS_CLOSED = `
  select exists (
    select from pg_db_role_setting join pg_database d on d.oid = setdatabase
    where datname = current_database() and setrole = 0 and '${READ_ONLY}=on' = any (setconfig))`;

function altering(change: string): string {
  return `do $$ begin execute format('alter database %I ${change}', current_database()); end $$`;
}

/** The session on which a SwitchingPool looks only reads, and is what lets its writes go on. */
function ending(only: string): string {
  return `select count(pg_terminate_backend(pid)) from (select pid from ${OTHER_SESSIONS} and ${mayEnd("usesysid")} and application_name <> '${POOL_NAME}' and ${only} offset 0) chosen`;
}

/** New sessions are read-only from now on. */
export async function closeDatabase(database: Connection): Promise<void> {
  await database.run(altering(`set ${READ_ONLY} = on`));
}

/** New sessions may write again. The others are read-only for good, so they are ended, and no newer one is. */
export async function openDatabase(database: Connection): Promise<void> {
  if (!(await database.value<boolean>(IS_CLOSED))) return;
  // A session that is ended in this transaction may come back before its commit. So those that were there are ended after it.
  await database.run(`
    begin; ${altering(`reset ${READ_ONLY}`)};
    select set_config('rcdml.earlier', array(select pid from ${OTHER_SESSIONS})::text, false); commit;
    ${ending("pid = any (current_setting('rcdml.earlier')::int[])")}`);
}

/** For a closed database. */
async function endSessions(database: Connection, meanwhile?: () => Promise<void>): Promise<void> {
  const began = Date.now();
  await Promise.all([database.run(ending("true")), meanwhile?.()]);
  await sleep(Math.max(0, began + LOGIN - Date.now()));
  await database.run(ending("true"));
}

/** Until the seal, the plan may change its mind. One that is silent leaves it as it is. */
export async function keepTargetClosed(
  migration: Sides & Using<"stored" | "plan" | "emit" | "facts" | "save">,
): Promise<void> {
  const { target, plan, stored } = migration;
  const hosts = plan.switch.hosts ?? stored?.selection.hosts;
  if (!stored || stored.back || stored.rehearsal || !(hosts || stored.selection.hosts)) return;
  if (isPastSeal(migration.facts)) return;
  if (!hosts) {
    await openDatabase(target);
    return migration.save({ selection: { ...stored.selection, hosts, switch: switchesTraffic(plan) } });
  }
  if (stored.selection.hosts && (await target.value<boolean>(IS_CLOSED))) return;
  requireNoBlockers(await checkHosts(migration));
  await migration.save({ selection: { ...stored.selection, hosts } });
  await closeDatabase(target);
  await endSessions(target);
  const message = say`The ${TARGET} shows as read-only until ${GO_LIVE}. Clients can now name both servers, with target_session_attrs=read-write.`;
  migration.emit({ type: "note", code: "hosts", message });
}

/** Before the freeze. The source's notes outlast the state, and so tell a late `cleanup --unseal` to open it. */
export async function prepareHosts(
  migration: Sides & Using<"record" | "stored" | "plan" | "emit" | "reading">,
): Promise<void> {
  if (!migration.record.selection.hosts) return;
  const findings = await checkHosts(migration);
  requireNoBlockers(findings);
  findings.forEach((finding) => migration.emit(asEvent(finding)));
  migration.reading.notes = await amendSourceNotes(migration.source, (notes) => ({ ...notes, hosts: true }));
}

/** After the seal. The source is closed before the target is opened, so the two never show as writable together. */
export async function switchHosts(
  migration: Sides & Using<"record" | "step">,
  meanwhile: () => Promise<void>,
): Promise<void> {
  const { source, target, record } = migration;
  if (!record.selection.hosts) return meanwhile();
  migration.step("go-live.close");
  await closeDatabase(source);
  migration.step("go-live.open");
  await openDatabase(target);
  await endSessions(source, meanwhile);
}

export async function checkHosts(migration: Sides & Using<"stored" | "plan">): Promise<Finding[]> {
  if (!(migration.plan.switch.hosts ?? migration.stored?.selection.hosts)) return [];
  const { include = [], exclude = [] } = migration.plan.tables ?? {};
  const isPartial = include.length + exclude.length + (migration.plan.schemas?.exclude?.length ?? 0) > 0;
  return [
    ...(await Promise.all([checkSide(migration.source), checkSide(migration.target)])).flat(),
    ...those(
      isPartial &&
        warning(
          "hosts",
          "switch.hosts makes a whole database read-only and ends its sessions, and the plan moves only a part of it.",
          "If the rest is to stay in use on either side, switch traffic in another way.",
        ),
    ),
  ];
}

async function checkSide(database: Connection): Promise<Finding[]> {
  const { side } = database;
  const { me, name, owns, overriding, lasting } = await database.row<{
    me: string;
    name: string;
    owns: boolean;
    overriding: string[];
    lasting: string[];
  }>(`
    select quote_ident(current_user) as me, quote_ident(datname) as name, pg_has_role(datdba, 'usage') as owns,
           array(select distinct setrole::regrole::text from pg_db_role_setting, unnest(setconfig) setting
                 where setrole <> 0 and setdatabase in (0, d.oid) and setting ~* '^${READ_ONLY}=(off?|f|n|0)') as overriding,
           array(select distinct quote_ident(usename) from ${OTHER_SESSIONS} and not ${mayEnd("usesysid")}) as lasting
    from pg_database d where datname = current_database()`);
  return those(
    !owns &&
      blocker(
        "hosts",
        say`switch.hosts changes a setting of the database on the ${nameOf(side)}, and ${me} does not own it.`,
        say`On the ${nameOf(side)}: alter database ${name} owner to ${me};`,
      ),
    overriding.length > 0 &&
      blocker(
        "hosts",
        say`On the ${nameOf(side)}, ${READ_ONLY} is off for ${listed(overriding)}, so to that role both servers would show as writable.`,
        `Reset that setting of the role, with ALTER ROLE.`,
      ),
    lasting.length > 0 &&
      warning(
        "hosts",
        say`${me} may not end the sessions of ${listed(lasting)} on the ${nameOf(side)}. At the switch they would stay where they are, and those on the sealed side could not write.`,
        say`On the ${nameOf(side)}: grant pg_signal_backend to ${me}; Only a superuser can end a superuser's.`,
      ),
  );
}
