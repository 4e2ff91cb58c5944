import { Sql } from "../../postgres/sql/syntax.js";
import { type Kind, leaving } from "../kind.js";

/** Each range type now comes with one, and a dump names it. */
export const NO_MULTIRANGES: Kind = {
  applies: leaving(14),
  mend({ kind, sql }) {
    if (kind !== "TYPE" || !sql.includes("multirange_type_name")) return sql;
    const whole = Sql.of(sql);
    const at = whole.items.findIndex((item) => item.startsWith("MULTIRANGE_TYPE_NAME"));
    const [before, name] = [whole.items[at - 1], whole.items[at]];
    return before && name ? whole.edited([[{ start: before.end, end: name.end }, ""]]) : sql;
  },
};
