/** Comments, and what is in quotes. */
const NOT_CODE = /--[^\n]*|\/\*[^]*?\*\/|\b[eE]'(?:[^'\\]|\\[^]|'')*'|'[^']*'|"[^"]*"|\$([a-zA-Z_]\w*)?\$[^]*?\$\1\$/g;

function statementsOf(text: string): string[] {
  return text
    .replace(NOT_CODE, " ")
    .split(";")
    .map((statement) => statement.trim().toLowerCase())
    .filter(Boolean);
}

/** Whether some of the text could have committed before the rest of it failed. */
export function mayCommitMidway(text: string): boolean {
  const statements = statementsOf(text);
  return (
    statements.some((statement) => /^(call|do)\b/.test(statement)) ||
    statements.slice(0, -1).some((statement) => /^(commit|end|prepare\s+transaction)\b/.test(statement))
  );
}

/** A query whose only effect is its rows. What else it might write, a read-only transaction refuses. */
export function isPlainRead(text: string): boolean {
  const [first = "", more] = statementsOf(text);
  return (
    !more &&
    /^(select|with)\b/.test(first) &&
    !/advisory|pg_notify|set_config|current_setting|currval|lastval/i.test(text)
  );
}
