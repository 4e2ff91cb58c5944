import { listed } from "../../plan/quantities.js";
import { those, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";

/** A materialized view's rows cannot be written, so the target has to run its query. */
export const FOREIGN_VIEWS: Kind = {
  applies: always,
  needs: "start",
  async find(scene) {
    const names = await scene.source.values<string>(`
      with recursive reaching (relation) as (
        select ftrelid from pg_foreign_table
        union
        select next.* from reaching, lateral (
          select ev_class from pg_depend join pg_rewrite r on (r.tableoid, r.oid, ev_type) = (classid, objid, '1')
          where (refclassid, refobjid) = ('pg_class'::regclass, relation)
          union all select inhparent from pg_inherits where inhrelid = relation) next
      )
      select c.oid::regclass::text from reaching join pg_class c on c.oid = relation
      where relkind = 'm' and relispopulated and ${scene.moves()} order by 1`);
    return those(
      names.length > 0 &&
        warning(
          "view-not-refreshed",
          `These materialized views read a foreign table, and are refreshed on the target before the freeze: ${listed(names, 10)}.`,
          "Have the foreign server admit the target. If that server is gone, keep their rows in tables on the source, with CREATE TABLE … AS.",
        ),
    );
  },
};
