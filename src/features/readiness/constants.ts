const NAME = String.raw`"[^"]*"`;
const COMMENT = String.raw`--[^\n]*|/\*`;
const STRING = String.raw`\b[eE]'(?:[^'\\]|\\[^]|'')*'|(?:\b(?:[bBxXnN]|[uU]&))?(?:'[^']*')+|\$([a-zA-Z_]\w*)?\$[^]*?\$\1\$`;
const NUMBER = String.raw`(?:(?<=[=<>(,]\s{0,9})-)?(?<![\p{L}\p{N}_$])\.?\d(?:[eE][-+]\d|[\w.])*`;
const TOKEN = String.raw`${NAME}|${COMMENT}|${STRING}|(?<![\p{L}\p{N}_])\$\d+|${NUMBER}`;

/** What comes before a number that is no value: a column's place in the result, or a type's size. */
const BEFORE_A_PLACE = /\b((order|group)\s+by|distinct\s+on\s*\()\s*((?:[^()]|\([^()]*\))*,\s*)?$/i;
const BEFORE_A_SIZE =
  /\b((var)?char|character|varying|numeric|decimal|(var)?bit|float|(current_|local)?time(stamp)?(tz)?|interval|vector)\s*\(\s*(\d+\s*,\s*)?$/i;
const TYPED = /\b(interval|date|time|timestamptz|timestamp(?: with(?:out)? time zone)?|uuid|jsonb?)\s+(\$\d+)/gi;

/**
 * The extension now and then keeps a statement as it was sent, and a comment may hold anything. It also puts parameters
 * where none can stand, and leaves gaps in their numbers.
 */
export function withoutConstants(given: string): string {
  const text = given.replace(/\bextract\s*\(\s*(\$\d+|'\w+')\s+from\b/gi, "extract(epoch from");
  const numbers = new Map<string, number>();
  const parameter = (name: string): string => `$${numbers.get(name) ?? numbers.set(name, numbers.size + 1).size}`;
  const tokens = new RegExp(TOKEN, "gu");
  let [result, done] = ["", 0];
  for (let found; (found = tokens.exec(text)); done = tokens.lastIndex) {
    const [token] = found;
    result += text.slice(done, found.index);
    if (token === "/*") tokens.lastIndex = endOfComment(text, found.index);
    if (/^(--|\/\*)/.test(token)) result += " ";
    else if (token.startsWith('"') || isNoValue(token, result.slice(-200))) result += token;
    else result += parameter(/^\$\d+$/.test(token) ? token : String(found.index));
  }
  return (result + text.slice(done))
    .replace(/^\s*prepare\s+("[^"]*"|\w+)\s*(\([^]*?\)\s*)?as\b/i, "")
    .replace(TYPED, "$2::$1")
    .replace(/;\s*$/, "")
    .trim();
}

function isNoValue(token: string, before: string): boolean {
  return (/^\d\d?$/.test(token) && BEFORE_A_PLACE.test(before)) || (/^\d+$/.test(token) && BEFORE_A_SIZE.test(before));
}

/** Comments nest. */
function endOfComment(text: string, start: number): number {
  let depth = 0;
  for (const { 0: mark, index } of text.slice(start).matchAll(/\/\*|\*\//g))
    if ((depth += mark === "/*" ? 1 : -1) === 0) return start + index + 2;
  return text.length;
}
