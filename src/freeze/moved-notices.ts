import { HOME, HOME_NUMBER } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";

/**
 * A line in each database's comment, which any role can read and which outlasts `cleanup`. By these a SwitchingPool that
 * starts late finds the target, when the source is down or has been unsealed.
 */
export type MovedNotice = "away" | "here";

const COMMENT = `(
  select pg_catalog.shobj_description(oid, 'pg_database') from pg_catalog.pg_database where datname = current_database())`;

/** The `application_name` of the connection on which a SwitchingPool looks. */
export const POOL_NAME = "SwitchingPool";

/** A migration's name as its notices have it, which is the same for its rollback. */
function signature(name: string): string {
  return `' ' || left(regexp_replace(${name}, '^rcdml_|_back$', '', 'g'), 52)`;
}

/** SQL for the id of the migration that has left one, or null. Each leaves one with its name, and the first in a home also one without. */
export function readingMovedNotice(kind: MovedNotice, name?: string): string {
  const who = name === undefined ? "''" : signature(literal(name));
  return `substring(${COMMENT} from '(?n)^rcdml' || ${who} || ': moved ${kind} [(](.*)[)]$')`;
}

/** SQL that takes the migration's notices of those kinds out, and adds `one`. The rest of the comment stays. */
export function changingMovedNotices(
  kinds: MovedNotice[],
  name?: string,
  one?: { kind: MovedNotice; id: string },
): string {
  const noted = `substring(obj_description(to_regnamespace('${HOME}'), 'pg_namespace') from '"name":"([^"]*)"')`;
  return `
    do $$ declare
      was text := ${COMMENT};
      wanted text := was;
      who text;
    begin
      foreach who in array array_remove(array[case when ${HOME_NUMBER} = 0 then '' end, ${signature(name === undefined ? noted : literal(name))}], null) loop
        wanted := nullif(regexp_replace(wanted, '(^|' || chr(10) || ')rcdml' || who || ': moved (${kinds.join("|")}) [(][-0-9a-f]*[)]', '', 'g'), '');
        ${one ? `wanted := concat_ws(chr(10), wanted, 'rcdml' || who || ': moved ${one.kind} (' || '${one.id}'::uuid || ')');` : ""}
      end loop;
      if wanted is distinct from was then execute format('comment on database %I is %L', current_database(), wanted); end if;
    end $$`;
}
