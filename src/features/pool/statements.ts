/** Comments, and what is in quotes. */
const NOT_CODE = /--[^\n]*|\/\*[^]*?\*\/|\b[eE]'(?:[^'\\]|\\[^]|'')*'|'[^']*'|"[^"]*"|\$([a-zA-Z_]\w*)?\$[^]*?\$\1\$/g;

/** What can be told from a query's text. */
export interface Nature {
  /** It may commit a transaction. */
  commits: boolean;
  /** Some of it could have committed before the rest of it failed. */
  commitsMidway: boolean;
  /** It only takes a sequence's value or sets one, which the guard would let it do on a sealed database. */
  passesGuard: boolean;
  /** Its only effect is its rows. What else it might write, a read-only transaction refuses. */
  isPlainRead: boolean;
  /** What it leaves in the session: settings that it could make again in another, or something else. */
  leaves: "nothing" | "settings" | "more";
}

const COMMIT = /^(commit|end|prepare\s+transaction)\b/;
const SETTING =
  /^(reset\b|set\s+(?!(local|transaction|constraints)\b))|^select\s+(pg_catalog\.)?set_config\s*\([^()]*\)$/;
const LOCAL_SETTING = /set_config\s*\([^()]*,\s*true\s*\)/g;
const LASTING =
  /^(listen|prepare(?!\s+transaction)|declare\b[^]*\bwith\s+hold)\b|^create\b[\w\s]*\btemp(orary)?\b(?![^]*\bon\s+commit\s+drop)|\binto\s+temp(orary)?\s+\w|advisory_lock|set_config/;

export function natureOf(text: string): Nature {
  const statements = text
    .replace(NOT_CODE, " ")
    .toLowerCase()
    .split(";")
    .map((statement) => statement.trim())
    .filter(Boolean);
  const any = (pattern: RegExp, among = statements): boolean => among.some((statement) => pattern.test(statement));
  const lasting = statements.map((statement) => statement.replace(LOCAL_SETTING, ""));
  const isSetting = lasting.length > 0 && lasting.every((statement) => SETTING.test(statement));
  const isQuery = statements.length === 1 && any(/^(select|with)\b/);
  return {
    commits: any(COMMIT),
    commitsMidway: any(/^(call|do)\b/) || any(COMMIT, statements.slice(0, -1)),
    passesGuard: any(/^select\b[^]*\b(next|set)val\s*\(/),
    isPlainRead:
      isQuery &&
      !any(
        /advisory|pg_notify|set_config|current_setting|\b((curr|last|next|set)val|insert|update|delete|merge|share)\b/,
      ),
    leaves: isSetting ? "settings" : any(SETTING, lasting) || any(LASTING, lasting) ? "more" : "nothing",
  };
}
