import { listed } from "../../plan/quantities.js";
import { belongsToExtension, identifier, isUserSchema } from "../../postgres/sql/identifiers.js";
import { type Edit, Sql } from "../../postgres/sql/syntax.js";
import { those, warning } from "../../report/finding.js";
import { type Kind, leaving, reaching } from "../kind.js";

/**
 * An owner could always refresh and vacuum. Now that is a privilege, and where an owner has given up any of its own, a dump
 * revokes them all and grants back only the old ones.
 */
export const OWNERS_MAINTAIN: Kind = {
  applies: reaching(17),
  needs: "definitions",
  mend({ kind, tag, owner, sql }) {
    if (kind === "ACL" ? !tag.startsWith("TABLE ") : kind !== "DEFAULT ACL" || !tag.endsWith(" TABLES")) return sql;
    const revoke = Sql.of(sql)
      .split(";")
      .find((statement) => statement.has("REVOKE ALL") && statement.after("FROM").text === identifier(owner));
    const [start, object] = [revoke?.before("REVOKE").text, revoke?.after("ON").before("FROM").text];
    return revoke ? `${sql}${start} GRANT MAINTAIN ON ${object} TO ${identifier(owner)};\n` : sql;
  },
  async find({ target }) {
    const lacking = await target.rows<{ name: string; owner: string }>(`
      select c.oid::regclass::text as name, relowner::regrole::text as owner from pg_class c join pg_namespace n on n.oid = relnamespace
      where relkind in ('r', 'p', 'm') and relacl is not null and not has_table_privilege(relowner, c.oid, 'maintain')
        and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")} order by 1`);
    return those(
      lacking.length > 0 &&
        warning(
          "maintain",
          `From version 17 on, even an owner needs MAINTAIN to refresh, analyze or reindex, and on the target those of ${listed(lacking.map(({ name }) => name))} lack it.`,
          `On the target, or in the schema file:\n${lacking.map(({ name, owner }) => `grant maintain on ${name} to ${owner};`).join("\n")}`,
        ),
    );
  },
};

/** An older server does not know the privilege, and there it goes with owning. */
export const NO_MAINTAIN: Kind = {
  applies: leaving(17),
  mend({ kind, sql }) {
    if (!kind.endsWith("ACL") || !sql.includes("MAINTAIN")) return sql;
    const whole = Sql.of(sql);
    return whole.edited(
      whole.split(";").flatMap((statement): Edit[] => {
        const list = statement.after(statement.has("REVOKE") ? "REVOKE" : "GRANT").before("ON");
        const others = list.split(",").flatMap(({ text }) => (text === "MAINTAIN" ? [] : text));
        if (!list.has("MAINTAIN")) return [];
        return [
          others.length > 0 ? [list, others.join(",")] : [{ start: statement.start, end: statement.end + 1 }, ""],
        ];
      }),
    );
  },
};
