import { asError } from "../../errors.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { OUR_SEARCH_PATH } from "../../postgres/connect/settings.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import { identifier, literal } from "../../postgres/sql/identifiers.js";
import { inSecret } from "../../postgres/sql/secrets.js";

export interface Change {
  sql: string;
  /** The same without its secret. */
  shown: string;
}

/** What is to be done on the target, and what is only reported. */
export interface Changes {
  steps: Change[];
  differences: string[];
}

export function change(sql: string, shown = sql): Change {
  return { sql, shown };
}

/** Their value is a list that the catalog has quoted already. */
const LISTS = /^(search_path|temp_tablespaces|(session|local)_preload_libraries)$/i;
const SECRET = /secret|passw|token|key|credential/i;
/** A connection string with a password, in either form. */
const HOLDS_SECRET = /passw|secret|:\/\/[^/]*:.*@/i;
/** It is no SQL, so that a pasted statement fails, and does not set this as the secret. */
export const HIDDEN = "<secret>";

export function splitSetting(setting: string): [name: string, value: string] {
  const at = setting.indexOf("=");
  return [setting.slice(0, at), setting.slice(at + 1)];
}

/** `alter` is such as `alter role web`. */
export function settingChange(alter: string, setting: string): Change {
  const [name, value] = splitSetting(setting);
  const items = [...value.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)].map(
    ([bare, quoted]) => quoted?.replaceAll('""', '"') ?? bare,
  );
  const values = LISTS.test(name) && items.length > 0 ? items : [value];
  const start = `${alter} set ${name.split(".").map(identifier).join(".")} =`;
  const sql = `${start} ${values.map(literal).join(", ")}`;
  return change(sql, SECRET.test(name) || HOLDS_SECRET.test(value) ? `${start} ${HIDDEN}` : sql);
}

export interface Undone {
  sql: string;
  reason: string;
}

/** In one transaction, so that a kill leaves no role half made. Returns those that the target refused. */
export function runChanges(target: Connection, steps: Change[]): Promise<Undone[]> {
  return target.transaction(async () => {
    const undone: Undone[] = [];
    for (const { sql, shown } of steps) {
      const statement = sql === shown ? { sql } : inSecret(target, sql);
      await target
        .script([{ ...statement, sql: `savepoint step; ${statement.sql}; set ${OUR_SEARCH_PATH}; release step` }])
        .catch(async (error: unknown) => {
          if (!(error instanceof ServerError)) throw error;
          await target.run("rollback to step; release step");
          undone.push({ sql: `${shown};`, reason: asError(error.cause).message });
        });
    }
    return undone;
  });
}
