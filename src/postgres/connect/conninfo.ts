import { UsageError } from "../../errors.js";
import { type Dialect, type Parameters, translate } from "./dialects.js";

export type Keywords = Record<string, string>;

type Fail = (why: string, advice?: string) => never;

const FORMS =
  "Write postgres://user:password@host:5432/database, with special characters percent-encoded, " +
  "or host=… port=… user=… dbname=…";

/**
 * Reads a connection string as libpq does, or as the client whose URL it is. No error repeats any part of it that may be
 * a password.
 */
export function parseConninfo(text: string, what: string): Keywords {
  const fail: Fail = (why, advice = FORMS) => {
    throw new UsageError("bad-address", `Cannot read the ${what} connection string: ${why}.`, advice);
  };
  const trimmed = text.trim();
  const [, driver, rest] = /^postgres(?:ql)?(\+\w+)?:\/\/(.*)$/s.exec(trimmed) ?? [];
  if (rest !== undefined) return parseUrl(rest, driver ? "sqlalchemy" : "libpq", fail);
  const [, slashes, jdbc] = /^jdbc:postgresql:(\/{0,2})(.*)$/s.exec(trimmed) ?? [];
  if (jdbc !== undefined) return parseUrl(slashes === "//" ? jdbc : `localhost/${jdbc}`, "jdbc", fail);
  refuseWhatWasPasted(trimmed, fail);
  if (/^[\w+:.-]*:\/\//.test(trimmed))
    return fail("a URL must start with postgres://, postgresql://, postgresql+DRIVER:// or jdbc:postgresql://");
  if (trimmed.includes("=")) return parsePairs(trimmed, fail);
  return /[@:/]/.test(trimmed) ? fail("it is neither a URL nor key=value pairs") : { dbname: trimmed };
}

/** What comes along with a URL that is copied from a `.env` file or from a command line. */
function refuseWhatWasPasted(text: string, fail: Fail): void {
  if (/^["'`‘“].*(:\/\/|=)/s.test(text))
    fail("it is in quotes", "Remove them. A secret store, and Docker's --env-file, keep quotes as part of the value.");
  const [, lead] =
    /^((?:export +)?(?!password)[\w.]+ *(?:=|: )|psql ) *["']?(?:jdbc:|postgres[\w+]*:\/\/)/.exec(text) ?? [];
  if (lead) fail(`it starts with ${lead.trim()}`, "Give only the URL that follows, with no quotes.");
  const [, name] = /^\$\{?([A-Za-z_]\w*)\}?$/.exec(text) ?? [];
  if (name)
    fail(
      `it is the text ${text}, and not that variable's value`,
      `In a plan, write \${${name}}. In a shell, write "$${name}".`,
    );
}

function parseUrl(rest: string, dialect: Dialect, fail: Fail): Keywords {
  const decode = (part: string): string => {
    try {
      return decodeURIComponent(part);
    } catch {
      return fail("a % is not followed by two hex digits (write a % itself as %25)");
    }
  };
  const [, user, password, hostAndPort = "", dbname, query = ""] =
    /^(?:([^:/]*)(?::([^/]*))?@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(rest) ?? [];
  // What is left of a password with a raw / in it ends up after the host, where an error message would show it.
  const failOnSlash = (): never =>
    fail(
      "the password seems to have a raw / in it, since there is an @ after the first /",
      "Write each / in a password as %2F.",
    );
  if (dbname?.includes("@")) failOnSlash();
  const hosts = hostAndPort
    .split(",")
    .map(
      (one) =>
        /^(?:\[([^\]]*)\]|([^:]*))(?::(\d*))?$/.exec(one) ??
        (query.includes("@") ? failOnSlash() : fail("the port is not a number")),
    );
  const host = hosts.map(([, bracketed, plain]) => bracketed ?? plain).join();
  const port = hosts.some(([, , , given]) => given) ? hosts.map(([, , , given]) => given).join() : "";

  const keywords: Keywords = {};
  for (const [key, value] of Object.entries({ user, password, host, port, dbname })) {
    if (value) keywords[key] = decode(value);
  }
  // Only libpq takes a + for itself, and only JDBC takes a parameter with no value.
  const parameters: Parameters = (dialect === "libpq" ? query : query.replaceAll("+", " "))
    .split("&")
    .filter(Boolean)
    .map((pair) => {
      const [, key = "", value] = /^([^=]*)(?:=(.*))?$/s.exec(pair) ?? [];
      if (!key || (value === undefined && dialect !== "jdbc")) fail("a parameter after ? has no =");
      if (key !== "password" && /\?\w+=/.test(value ?? "")) fail("it has a second ?", "Put & between parameters.");
      return [decode(key), decode(value ?? "")];
    });
  Object.assign(keywords, Object.fromEntries(translate(parameters, dialect)));
  // Messages show these two.
  if (/[;&?]password=/i.test(`${keywords.user} ${keywords.dbname}`))
    fail("its password is not set apart as a parameter", "Put ? before the first parameter, and & between them.");
  return keywords;
}

function parsePairs(text: string, fail: Fail): Keywords {
  const pair = /(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*/sy;
  const keywords: Keywords = {};
  while (pair.lastIndex < text.length) {
    const [, key = "", quoted, bare = ""] =
      pair.exec(text) ?? fail("a value with spaces needs single quotes around it");
    keywords[key] = (quoted ?? bare).replace(/\\(.)/gs, "$1");
  }
  return keywords;
}
