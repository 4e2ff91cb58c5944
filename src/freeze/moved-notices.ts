/**
 * A line in each database's comment, which any role can read and which outlasts `cleanup`. By these a SwitchingPool that
 * starts late finds the target, when the source is down or has been unsealed.
 */
export type MovedNotice = "away" | "here";

const COMMENT = `(
  select pg_catalog.shobj_description(oid, 'pg_database') from pg_catalog.pg_database where datname = current_database())`;

/** The `application_name` of the connection on which a SwitchingPool looks. */
export const POOL_NAME = "SwitchingPool";

/** SQL for the id of the migration that has left one, or null. */
export function readingMovedNotice(kind: MovedNotice): string {
  return `substring(${COMMENT} from '(?n)^rcdml: moved ${kind} [(](.*)[)]$')`;
}

/** SQL that takes those kinds out, and adds `one`. The rest of the comment stays. */
export function changingMovedNotices(kinds: MovedNotice[], one?: { kind: MovedNotice; id: string }): string {
  const kept = `nullif(regexp_replace(was, '(^|' || chr(10) || ')rcdml: moved (${kinds.join("|")}) [(][-0-9a-f]*[)]', '', 'g'), '')`;
  return `
    do $$ declare
      was text := ${COMMENT};
      wanted text := ${one ? `concat_ws(chr(10), ${kept}, 'rcdml: moved ${one.kind} (' || '${one.id}'::uuid || ')')` : kept};
    begin
      if wanted is distinct from was then execute format('comment on database %I is %L', current_database(), wanted); end if;
    end $$`;
}
