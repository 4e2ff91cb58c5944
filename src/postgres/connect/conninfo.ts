import { UsageError } from "../../errors.js";

export type Keywords = Record<string, string>;

/** Reads a connection string as libpq does. No error repeats any part of it, since any part may be a password. */
export function parseConninfo(text: string, what: string): Keywords {
  const fail = (why: string): never => {
    throw new UsageError(
      "bad-address",
      `Cannot read the ${what} connection string: ${why}.`,
      "Write postgres://user:password@host:5432/database, with special characters percent-encoded, " +
        "or host=… port=… user=… dbname=…",
    );
  };
  const trimmed = text.trim();
  const url = /^postgres(?:ql)?:\/\/(.*)$/s.exec(trimmed);
  if (url) return parseUrl(url[1] ?? "", fail);
  if (/^[\w+:.-]*:\/\//.test(trimmed)) return fail("a URL must start with postgres:// or postgresql://");
  if (trimmed.includes("=")) return parsePairs(trimmed, fail);
  return /[@:/]/.test(trimmed) ? fail("it is neither a URL nor key=value pairs") : { dbname: trimmed };
}

function parseUrl(rest: string, fail: (why: string) => never): Keywords {
  const decode = (part: string): string => {
    try {
      return decodeURIComponent(part);
    } catch {
      return fail("a % is not followed by two hex digits (write a % itself as %25)");
    }
  };
  const [, user, password, hostAndPort = "", dbname, query = ""] =
    /^(?:([^:/]*)(?::([^/]*))?@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s.exec(rest) ?? [];
  const hosts = hostAndPort
    .split(",")
    .map((one) => /^(?:\[([^\]]*)\]|([^:]*))(?::(\d*))?$/.exec(one) ?? fail("the port is not a number"));
  const host = hosts.map(([, bracketed, plain]) => bracketed ?? plain).join();
  const port = hosts.some(([, , , given]) => given) ? hosts.map(([, , , given]) => given).join() : "";
  // What is left of a password with a bare / in it ends up here, where an error message would show it.
  if (dbname?.includes("@")) return fail("there is an @ after the first / (write a / in a password as %2F)");

  const keywords: Keywords = {};
  for (const [key, value] of Object.entries({ user, password, host, port, dbname })) {
    if (value) keywords[key] = decode(value);
  }
  for (const pair of query.split("&").filter(Boolean)) {
    const [, key = "", value = ""] = /^([^=]+)=(.*)$/s.exec(pair) ?? fail("a parameter after ? has no =");
    if (key === "ssl" && value === "true") keywords.sslmode = "require";
    else keywords[decode(key)] = decode(value);
  }
  return keywords;
}

function parsePairs(text: string, fail: (why: string) => never): Keywords {
  const pair = /(\w+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*/sy;
  const keywords: Keywords = {};
  while (pair.lastIndex < text.length) {
    const [, key = "", quoted, bare = ""] =
      pair.exec(text) ?? fail("a value with spaces needs single quotes around it");
    keywords[key] = (quoted ?? bare).replace(/\\(.)/gs, "$1");
  }
  return keywords;
}
