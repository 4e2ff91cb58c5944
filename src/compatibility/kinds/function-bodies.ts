import { readUserSession } from "../../apply/user-session.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { SQLSTATE } from "../../postgres/connect/sqlstate.js";
import { belongsToExtension, isUserSchema } from "../../postgres/sql/identifiers.js";
import { blocker, those, warning } from "../../report/finding.js";
import { type Attempt, attemptEach, validating } from "../attempts.js";
import { type Kind, upgrading } from "../kind.js";

/** The target may lack a table or a type on purpose, and a role may be refused on one side alone. */
const NOT_THE_VERSIONS: unknown[] = [
  SQLSTATE.undefinedTable,
  SQLSTATE.undefinedObject,
  SQLSTATE.unknownSchema,
  SQLSTATE.insufficientPrivilege,
];

type Verdict = Attempt<unknown> & { key: string; signature: string };

const PATH =
  "coalesce((select substr(setting, 13) from unnest(proconfig) setting where setting like 'search_path=%'), $1)";

async function validate(connection: Connection, searchPath: string, keys: string[] | null): Promise<Verdict[]> {
  const routines = await connection.rows<{ key: string; signature: string; sql: string }>(
    `select key, p.oid::regprocedure::text as signature, ${validating(PATH)} as sql
     from pg_proc p join pg_namespace n on n.oid = pronamespace join pg_language l on l.oid = prolang,
     concat(nspname, '.', proname, md5(regexp_replace(prosrc collate "C", '[^ -~]', '', 'g'))) key
     where lanname in ('sql', 'plpgsql') and prosrc <> '' and ${isUserSchema("nspname")} and not ${belongsToExtension("p.oid", "pg_proc")}
       and ($2::text[] is null or key = any ($2))
     order by 2`,
    [searchPath, keys],
  );
  const attempts = await attemptEach(
    connection,
    routines.map(({ sql }) => sql),
  );
  return routines.map((routine, at) => ({ ...routine, ...attempts[at] }));
}

/** A dump gives a body as text, which nothing reads until it is called. */
export const FUNCTION_BODIES: Kind = {
  applies: upgrading,
  needs: "definitions",
  async find(scene) {
    const { source, target, servers, given } = scene;
    if ((await scene.routines()).length === 0) return [];
    const { searchPath } = given.selection.session ?? (await readUserSession(servers.source));
    const refused = (await validate(target, searchPath, null)).filter(
      ({ sqlstate = "" }) => /^(0A|22|42)/.test(sqlstate) && !NOT_THE_VERSIONS.includes(sqlstate),
    );
    const before = await validate(
      source,
      searchPath,
      refused.map(({ key }) => key),
    );
    const whereSourceGave = (sqlstates: unknown[]): Verdict[] =>
      refused.filter((now) => before.some(({ key, sqlstate }) => key === now.key && sqlstates.includes(sqlstate)));
    const [broken, untried] = [
      whereSourceGave([undefined]),
      whereSourceGave([SQLSTATE.insufficientPrivilege, SQLSTATE.lockNotAvailable]),
    ];
    const isCertain = given.isWhole || broken.some(({ sqlstate }) => sqlstate === SQLSTATE.syntaxError);
    const names = (verdicts: Verdict[]): string =>
      listed(
        verdicts.map(({ signature, message }) => `${signature} (${message})`),
        10,
      );
    const fix = "Replace each on the source with a body that both versions take, or drop it there.";
    return those(
      broken.length > 0 &&
        (isCertain ? blocker : warning)(
          "function-bodies",
          `These work on the source, and every call will fail on the target: ${names(broken)}.`,
          fix,
        ),
      untried.length > 0 &&
        warning(
          "function-bodies",
          `These could not be tried on the source, and every call will fail on the target: ${names(untried)}.`,
          fix,
        ),
    );
  },
};
