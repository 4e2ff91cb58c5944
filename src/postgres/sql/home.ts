/*
 * Each migration has a home in each of its databases: the schemas, triggers and locks that are its alone. The first has the
 * number 0, and the names that every release has used. Our SQL leaves a gap where the number goes, and the connection fills it in.
 * The gap is a character that PostgreSQL admits in no text, so nothing of the user's can be taken for one.
 */

const [SUFFIX, NUMBER] = ["\0_", "\0#"];

/** The schemas, and the trigger that keeps writes off the source. */
export const HOME = `rcdml${SUFFIX}`;
export const STAGING = `${HOME}_staging`;
export const GUARD = `${HOME}_guard`;
export const HOME_NUMBER = NUMBER;

/** The source of a regular expression for how those names begin, in any home. It captures the number. */
export const ANY_HOME = "rcdml(?:_move_([0-9]+))?";
export const OUR_SCHEMAS = `^${ANY_HOME}(_staging)?$`;
/** The system's schemas, and ours. */
export const NOT_USERS = new RegExp(`^pg_|^information_schema$|${OUR_SCHEMAS}`);

export function atHome(sql: string, home = 0): string {
  if (!sql.includes("\0")) return sql;
  return sql.replaceAll(SUFFIX, home === 0 ? "" : `_move_${home}`).replaceAll(NUMBER, String(home));
}
