import type { Connection } from "../../postgres/connect/connection.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { inSecret, recordsSecrets } from "../../postgres/sql/secrets.js";
import { type Finding, those, warning } from "../../report/finding.js";
import { GO_LIVE, say, TARGET } from "../../words.js";

/** The view's own rule for who may see a mapping's options. To anyone else it shows none. */
const READABLE = `
  (select rolsuper from pg_roles where rolname = current_user)
  or case umuser when 0 then pg_has_role(srvowner, 'usage')
     else usename = current_user and (pg_has_role(srvowner, 'usage') or has_server_privilege(s.oid, 'usage')) end`;

const MAPPINGS = "pg_user_mappings join pg_foreign_server s on s.oid = srvid";

export async function readHiddenMappings(source: Connection): Promise<string[]> {
  return source.values<string>(
    `select format('for %s on %I', usename, s.srvname) from ${MAPPINGS} where not (${READABLE}) order by 1`,
  );
}

export async function checkMappingSecrets({ source, target }: Sides): Promise<Finding[]> {
  const any = await source.value<boolean>("select exists (select from pg_user_mappings where umoptions is not null)");
  return those(
    any &&
      (await recordsSecrets(target)) &&
      warning(
        "user-mappings",
        say`The ${TARGET}'s pg_stat_statements would keep the passwords of the user mappings, since it tracks all statements and this role may not change that.`,
        say`Set pg_stat_statements.track = top on the ${TARGET} until ${GO_LIVE}.`,
      ),
  );
}

/** A mapping's options hold a password, so they go straight from one server to the other, and never into the queue or a log. */
export async function copyUserMappings({ source, target }: Sides): Promise<void> {
  const mappings = await source.rows<{ name: string; options: string | null }>(`
    select format('for %s server %I', case umuser when 0 then 'public' else quote_ident(usename) end, s.srvname) as name,
           (select string_agg(format('%I %L', option_name, option_value), ', ') from pg_options_to_table(umoptions)) as options
    from ${MAPPINGS} where ${READABLE}`);
  await target.batch(
    mappings.map(({ name, options }) => ({
      ...inSecret(
        target,
        `drop user mapping if exists ${name}; create user mapping ${name} ${options === null ? "" : `options (${options})`}`,
      ),
      onError: `Cannot create the user mapping ${name}`,
    })),
  );
}
