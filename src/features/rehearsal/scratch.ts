import { createHash } from "node:crypto";
import { refusal } from "../../errors.js";
import type { Emit } from "../../events.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasCode, ServerError, SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { readLocaleOptions } from "../../postgres/sql/locale.js";
import { databaseIdentity } from "../../state/source-notes.js";

/** A target of up to this size holds little but a schema, and is copied in a moment. */
const SMALL_TARGET = 256 << 20;
const GIVE_ONE = "give an empty database of your own with --scratch";

/** The same for every rehearsal of one source, so that each finds what a killed one left. */
export async function scratchName(source: Connection): Promise<string> {
  const identity = await databaseIdentity(source);
  return `rcdml_rehearsal_${createHash("sha256").update(identity).digest("hex").slice(0, 12)}`;
}

export function mayCreateScratch(target: Connection): Promise<boolean> {
  return target.value<boolean>("select rolcreatedb or rolsuper from pg_roles where rolname = current_user");
}

/**
 * Makes a copy of the target, with its schema and its extensions. That needs the target to be idle, and keeps others out
 * of it meanwhile. So in place of one that is large or in use, it makes an empty database with the same locale.
 */
export async function createScratch(
  target: Connection,
  name: string,
  { needsSchema, isLive, emit }: { needsSchema: boolean; isLive: boolean; emit: Emit },
): Promise<void> {
  const found = await target.row<{ name: string; owner: string | null; extended: boolean; copyable: boolean }>(`
    select datname as name, case when pg_has_role(datdba, 'usage') then datdba::regrole::text end as owner,
           exists (select from pg_extension where extname <> 'plpgsql') and not current_setting('is_superuser')::bool as extended,
           ${!isLive} and pg_has_role(datdba, 'usage') and pg_database_size(oid) <= ${SMALL_TARGET}
             and not exists (select from pg_stat_activity where datid = d.oid and usesysid is not null and pid <> pg_backend_pid()) as copyable
    from pg_database d where datname = current_database()`);
  if (needsSchema && !found.copyable) {
    throw refusal(
      "scratch",
      "The plan has schema: existing, and the target cannot be copied for the rehearsal: it is in use, large, or another role's.",
      `End its other connections, or ${GIVE_ONE} that has the same schema.`,
    );
  }
  if (found.extended && !found.copyable)
    emit({
      type: "warning",
      code: "scratch",
      message:
        "The target is in use, large, or another role's, so the rehearsal starts from an empty database, without the target's extensions. " +
        `If this role may not create them, end the target's other connections, or ${GIVE_ONE} that has them.`,
    });
  const like = found.copyable
    ? `template ${identifier(found.name)}`
    : `template template0 ${await readLocaleOptions(target)}`;
  await target.run(`create database ${identifier(name)} ${like}`).catch(async (error: unknown) => {
    if (!hasCode(error, SQLSTATE.insufficientPrivilege))
      throw error instanceof ServerError ? error.within("Cannot make the scratch database") : error;
    const role = await target.value<string>("select quote_ident(current_user)");
    throw refusal(
      "scratch",
      `${role} may not create a scratch database on the target's server.`,
      `Run there: alter role ${role} createdb; or ${GIVE_ONE}.`,
    );
  });
  // Who may create in the schema public goes by the database's owner.
  if (found.owner !== null)
    await target.run(`alter database ${identifier(name)} owner to ${found.owner}`).catch((error: unknown) => {
      if (!hasCode(error, SQLSTATE.insufficientPrivilege)) throw error;
    });
}

export async function dropScratch(target: Connection, name: string): Promise<void> {
  await target.run(`drop database if exists ${identifier(name)} with (force)`);
}

/** Gives the scratch database a name that no rehearsal will drop, and returns that name. */
export async function keepScratch(target: Connection, name: string): Promise<string> {
  const stamp = await target.value<string>("select to_char(now(), 'YYYYMMDD_HH24MISS')");
  const kept = `rcdml_kept_${stamp}_${name.slice(-4)}`;
  await target.run(
    "select pg_terminate_backend(pid) from pg_stat_activity where datname = $1 and usename = session_user",
    [name],
  );
  await target.run(`alter database ${identifier(name)} rename to ${identifier(kept)}`);
  return kept;
}
