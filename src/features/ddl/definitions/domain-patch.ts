import { Sql } from "../../../postgres/sql/syntax.js";
import { changedChecks, nameOfNotNull, type Patch, type Surroundings } from "./patch.js";
import { mentions, renamed } from "./sql-text.js";

function readDomainText(sql: string): Record<"name" | "base" | "notNull" | "fallback", string> & {
  checks: Map<string, string>;
} {
  const create = Sql.of(sql).before(";");
  const [head, named, notNull, fallback] = create
    .before("CONSTRAINT ? CHECK")
    .after("AS")
    .clauses("CONSTRAINT ? NOT NULL", "NOT NULL", "DEFAULT");
  const checks = create.split("CONSTRAINT").filter((constraint) => constraint.startsWith("? CHECK"));
  return {
    name: create.after("CREATE DOMAIN").name,
    base: head.text,
    notNull: named.text || notNull.text,
    fallback: fallback.text,
    checks: new Map(checks.map((check) => [check.name, check.slice(1).text])),
  };
}

/** Undefined if it has to be made anew. */
export function patchDomain(oldSql: string, newSql: string, around: Surroundings): Patch | undefined {
  const [before, now] = [readDomainText(oldSql), readDomainText(newSql)];
  const stands = (old: string, fresh: string | undefined): boolean =>
    renamed(old, around) === fresh && !mentions(old, around.gone);
  if (!stands(before.base, now.base)) return undefined;

  // A domain that some column holds in an array cannot be given a check, but can have one renamed.
  const renames: string[] = [];
  for (const [name, text] of [...before.checks].filter(([name]) => !now.checks.has(name))) {
    const [to] = [...now.checks].find(([other, fresh]) => !before.checks.has(other) && stands(text, fresh)) ?? [];
    if (to === undefined) continue;
    renames.push(`rename constraint ${name} to ${to}`);
    before.checks.delete(name);
    before.checks.set(to, text);
  }
  const [oldName, name] = [before, now].map((text) => nameOfNotNull(text.notNull, text.name));
  if (around.namesNotNull && before.notNull && now.notNull && oldName !== name)
    renames.push(`rename constraint ${oldName} to ${name}`);

  const { dropped: early, added: late } = changedChecks(before.checks, now.checks, stands);
  if (before.notNull && !now.notNull) early.push("drop not null");
  if (!before.notNull && now.notNull)
    late.push(now.notNull.startsWith("CONSTRAINT") ? `add ${now.notNull}` : "set not null");
  const tightens = late.length > 0;
  if (!stands(before.fallback, now.fallback)) {
    early.push("drop default");
    if (now.fallback) late.push(`set ${now.fallback}`);
  }
  return {
    tightens,
    early: early.map((clause) => `alter domain ${before.name} ${clause}`),
    structure: renames.map((clause) => `alter domain ${now.name} ${clause}`),
    late: late.map((clause) => `alter domain ${now.name} ${clause}`),
  };
}
