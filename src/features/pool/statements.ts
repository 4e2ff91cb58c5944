/** Comments, and what is in quotes. */
const NOT_CODE =
  /--[^\n]*|\/\*[^]*?\*\/|\b[eE]'[^'\\]*(?:(?:\\[^]|'')[^'\\]*)*'|'[^']*'|"[^"]*"|\$([a-zA-Z_]\w*)?\$[^]*?\$\1\$/g;

/** What can be told from a query's text. */
export interface Nature {
  /** It leaves a transaction open, in which it may write. */
  begins: boolean;
  /** It may commit a transaction. */
  commits: boolean;
  /** Some of it could have committed before the rest of it failed. */
  commitsMidway: boolean;
  /** It takes a sequence's value or sets one, which the guard would let it do on a sealed database. */
  draws: boolean;
  /** It does nothing else, so to run it again only leaves a gap. */
  onlyDraws: boolean;
  /** Its only effect is its rows. What else it might write, a read-only transaction refuses. */
  isPlainRead: boolean;
  /** It may change the channels that the session listens to. */
  listens: boolean;
  /** It may change a setting of the session. */
  sets: boolean;
  /** It does nothing else, so it could be run again in another. */
  onlySets: boolean;
  /** It may leave the session with a lock, a temporary table or the like. */
  holds: boolean;
}

const COMMIT = /^(commit|end|prepare\s+transaction)\b/;
const ROLLBACK = /^(rollback|abort)\b(?![^]*\bto\b)/;
const DRAWING = /\b(nextval|setval|pg_get_serial_sequence|cast|from\s+generate_series)\s*\(/g;
const SETTING =
  /^(reset\b|discard\s+all\b|set\s+(?!(local|transaction|constraints)\b))|^select\s+(pg_catalog\.)?set_config\s*\([^()]*\)$/;
const LOCAL_SETTING = /set_config\s*\([^()]*,\s*true\s*\)/g;
const LASTING =
  /^(prepare(?!\s+transaction)|declare\b[^]*\bwith\s+hold)\b|^create\b[\w\s]*\btemp(orary)?\b(?![^]*\bon\s+commit\s+drop)|\binto\s+temp(orary)?\s+\w|advisory_lock/;

export function natureOf(text: string, inTransaction: boolean): Nature {
  const statements = text
    .replace(NOT_CODE, (found) => /^"((?:next|set)val)"$/.exec(found)?.[1] ?? " ")
    .toLowerCase()
    .split(";")
    .map((statement) => statement.trim())
    .filter(Boolean);
  const any = (pattern: RegExp, among = statements): boolean => among.some((statement) => pattern.test(statement));
  const lasting = statements.map((statement) => statement.replace(LOCAL_SETTING, ""));
  const isQuery = statements.length === 1 && any(/^(select|with)\b/);
  const draws = any(/^[(\s]*(select|with|values)\b[^]*\b(next|set)val\s*\(/);
  // What is left of a nested comment may hide anything.
  const endsMidway = any(/\*\//) || [COMMIT, ROLLBACK].some((ending) => any(ending, statements.slice(0, -1)));
  return {
    begins:
      any(/^(begin|start\s+transaction)\b/) &&
      !any(/^(begin|start|set)\b[^]*\bread\s+only/) &&
      ![COMMIT, ROLLBACK].some((ending) => any(ending, statements.slice(-1))),
    commits: endsMidway || any(COMMIT),
    // Inside a transaction, a procedure may not commit.
    commitsMidway: endsMidway || (!inTransaction && any(/^(call|do)\b/)),
    draws,
    onlyDraws: draws && isQuery && !/\(|\bfrom\b/.test(statements.join().replace(DRAWING, "")),
    isPlainRead:
      isQuery &&
      !any(
        /advisory|pg_notify|set_config|current_setting|\b((curr|last|next|set)val|insert|update|delete|merge|share)\b/,
      ),
    listens: any(/^(listen|unlisten|discard\s+all)\b/),
    sets: any(SETTING, lasting) || any(/set_config/, lasting),
    onlySets: lasting.length > 0 && lasting.every((statement) => SETTING.test(statement)),
    holds: any(LASTING),
  };
}
