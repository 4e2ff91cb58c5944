import { createHash } from "node:crypto";
import { readFileSync } from "node:fs";
import { asError, Failure } from "../../errors.js";
import type { Route } from "../../state/record.js";
import { rewriteSharedFile } from "./shared-file.js";

/** How the name of each probe begins. Earlier releases used it alone. */
export const PROBE = "rcdml_probe";

const ENTRY = /^([ \t]*(?:"((?:[^"]|"")*)"|([^\s=;#[%"][^\s=]*))[ \t]*=[ \t]*)([^\r\n]*)/gm;
const PAIR = /(\w+)\s*=\s*(?:'((?:[^']|'')*)'|(\S*))/g;

/** The file that PgBouncer includes. No message quotes its line, which may hold a password. */
export class PoolerFile {
  /** A second entry, there for a moment, which shows that PgBouncer reads this very file. Each database has its own. */
  readonly probe: string;

  constructor(
    private readonly path: string,
    private readonly database: string,
    private readonly movesFallback = false,
  ) {
    this.probe = `${PROBE}_${createHash("sha256").update(database).digest("hex").slice(0, 8)}`;
  }

  /** Where the file sends the database, with PgBouncer's defaults for what it leaves out. */
  route(): Route {
    const pairs = [...this.entry(this.read()).settings.matchAll(PAIR)];
    const value = (key: string): string | undefined => {
      const [, , quoted, bare] = pairs.findLast(([, name]) => name === key) ?? [];
      return quoted?.replaceAll("''", "'") ?? bare;
    };
    return { host: value("host") ?? "", port: value("port") ?? "5432", dbname: value("dbname") ?? this.database };
  }

  /** It has no line of its own, and goes by the `*` line. */
  fallsBack(): boolean {
    try {
      return this.entry(this.read()).isFallback;
    } catch {
      return false;
    }
  }

  /** Changes the host, the port and the database, and keeps every other setting and line. One that falls back gets its own, unless all move. */
  point(route: Route): Promise<void> {
    return this.rewrite((text) => {
      const { line, start, settings, isFallback } = this.entry(text);
      const changed = isFallback && this.movesFallback ? { host: route.host, port: route.port } : route;
      const others = [...settings.matchAll(PAIR)]
        .filter(([, key = ""]) => !Object.hasOwn(changed, key))
        .map(([pair]) => pair);
      const pointed = [...spell(changed), ...others].join(" ");
      if (isFallback && !this.movesFallback)
        return `${text.slice(0, line)}${this.database} = ${pointed}\n${text.slice(line)}`;
      return pointed === settings ? undefined : text.slice(0, start) + pointed + text.slice(start + settings.length);
    });
  }

  hasProbe(): boolean {
    const text = this.read();
    return this.withoutProbe(text) !== text;
  }

  setProbe(present: boolean): Promise<void> {
    return this.rewrite((text) => {
      const { line } = this.entry(text);
      const probe = `${this.probe} = ${spell(this.route()).join(" ")}\n`;
      return present ? text.slice(0, line) + probe + text.slice(line) : text;
    });
  }

  /** Does all that a rewrite does, but for putting a new file in the old one's place. */
  tryWriting(): Promise<void> {
    return this.rewrite(() => undefined);
  }

  private entry(text: string): { line: number; start: number; settings: string; isFallback: boolean } {
    const named = (name: string): RegExpExecArray[] =>
      [...text.matchAll(ENTRY)].filter(([, , quoted, bare]) => (quoted?.replaceAll('""', '"') ?? bare) === name);
    // Not every PgBouncer reads a quoted name, so we write no line for one that would need it.
    const isFallback = named(this.database).length === 0 && (this.movesFallback || /^[\w.-]+$/.test(this.database));
    const found = named(isFallback ? "*" : this.database);
    const [only] = found;
    if (only && found.length === 1)
      return { line: only.index, start: only.index + (only[1]?.length ?? 0), settings: only[4] ?? "", isFallback };
    throw new Failure(
      "pgbouncer",
      `${this.path} has ${found.length === 0 ? "no line" : "several lines"} for the database ${this.database}`,
    );
  }

  private read(): string {
    try {
      return readFileSync(this.path, "utf8");
    } catch (error) {
      throw new Failure("pgbouncer", `Cannot read ${this.path}: ${asError(error).message}`);
    }
  }

  /** Another database's cutover may be rewriting the same file. */
  private async rewrite(change: (text: string) => string | undefined): Promise<void> {
    try {
      await rewriteSharedFile(this.path, (text) => change(this.withoutProbe(text)));
    } catch (error) {
      if (error instanceof Failure) throw error;
      throw new Failure("pgbouncer", `Cannot rewrite ${this.path} with its owner and mode: ${asError(error).message}`);
    }
  }

  private withoutProbe(text: string): string {
    return text.replace(new RegExp(`^(${PROBE}|${this.probe}) = .*\n`, "gm"), "");
  }
}

/** An empty host is PgBouncer's own Unix socket folder. */
function spell({ host = "", port = "", dbname = "" }: Partial<Route>): string[] {
  const given = Object.entries({ host, port, dbname }).filter(([, value]) => value !== "");
  if (given.some(([, value]) => /[\r\n]/.test(value)))
    throw new Failure("pgbouncer", "PgBouncer's file cannot hold a name with a line break");
  return given.map(
    ([key, value]) => `${key}=${/^[\w./:-]+$/.test(value) ? value : `'${value.replaceAll("'", "''")}'`}`,
  );
}
