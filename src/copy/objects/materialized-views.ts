import { type Pin, pinned } from "../../apply/pins.js";
import { takingStyles } from "../../apply/user-session.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { ServerError } from "../../postgres/connect/sqlstate.js";
import type { Sides } from "../../postgres/connect/workers.js";
import { belongsToExtension, isUserSchema, qualified, type QualifiedName } from "../../postgres/sql/identifiers.js";
import type { UserSession } from "../../state/record.js";
import { namedIn } from "../../postgres/sql/renames.js";

/** Each comes after the views that it reads. */
export function readViews(connection: Connection): Promise<(QualifiedName & { populated: boolean })[]> {
  return connection.rows(`
    with recursive reads (view, relation, depth) as (
      select oid, oid, 0 from pg_class c where relkind = 'm' and not ${belongsToExtension("c.oid")}
      union
      select view, refobjid, depth + 1
      from reads
      join pg_rewrite r on ev_class = relation and ev_type = '1'
      join pg_depend on classid = 'pg_rewrite'::regclass and objid = r.oid and refclassid = 'pg_class'::regclass
      where refobjid <> relation and depth < 100
    )
    select nspname as schema, relname as name, relispopulated as populated
    from reads join pg_class c on c.oid = view join pg_namespace n on n.oid = relnamespace
    where ${isUserSchema("nspname")}
    group by c.oid, nspname, relname, relispopulated
    order by max(depth), c.oid`);
}

/** The target's materialized views that hold rows on the source. */
export async function viewsToRefresh({ source, target }: Sides): Promise<QualifiedName[]> {
  const populated = new Set(
    (await readViews(source)).filter((view) => view.populated).map((view) => qualified(namedIn(target, view))),
  );
  return populated.size === 0 ? [] : (await readViews(target)).filter((view) => populated.has(qualified(view)));
}

/** A view's query runs under the source's `search_path` and time zone, as it does for the application. From 17 on, only a pin gives it that path. */
export function refreshViews(
  server: Server,
  views: QualifiedName[],
  session: UserSession | undefined,
  allPins: Pin[],
  onFailure: (error: ServerError) => void,
): Promise<void> {
  const pins = allPins.filter(({ inRefresh }) => inRefresh);
  const refresh = async (target: Connection): Promise<void> => {
    if (session) await target.run("select pg_catalog.set_config('search_path', $1, false)", [session.searchPath]);
    const styles = session ? takingStyles(session) : "";
    for (const view of views) {
      const name = qualified(view);
      await target
        .run(pinned(`${styles}refresh materialized view ${name}; analyze ${name}`, pins))
        .catch((error: unknown) => {
          if (!(error instanceof ServerError)) throw error;
          onFailure(error.within(`Cannot refresh ${view.schema}.${view.name}`));
        });
    }
  };
  return server.withConnection("refresh", refresh, { nativeFormats: true });
}
