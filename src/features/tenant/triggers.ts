import type { Connection } from "../../postgres/connect/connection.js";
import { alterPolitely } from "../../postgres/locks/locks.js";
import { withoutDefaults } from "../../postgres/sql/default-privileges.js";
import { atHome, HOME } from "../../postgres/sql/home.js";
import { literal, qualified } from "../../postgres/sql/identifiers.js";
import { bodyOf, type GuardKind, HORIZON, WRITERS } from "./guard-body.js";
import type { Layout, Node } from "./layout.js";

/** The tables whose guard is missing, off or out of date, each with the SQL that mends it. `stamps` change if it has been touched, or the table rewritten. */
export async function findUnguarded(
  database: Connection,
  layout: Layout,
  kind: GuardKind,
): Promise<{ gaps: Map<Node, string>; stamps: Record<string, string> }> {
  const [whole, rows] = [`${HOME}_${kind}`, `${HOME}_${kind}_rows`];
  const triggers = await database.rows<{ id: string; state: string; body: string | null; version: string }>(`
    select tgrelid || ' ' || (tgname = '${rows}') as id, tgenabled as state, t.xmin::text as version, case when tgparentid = 0 then prosrc end as body
    from pg_trigger t join pg_proc p on p.oid = tgfoid where tgname in ('${whole}', '${rows}')`);
  const byId = new Map(triggers.map((trigger) => [trigger.id, trigger]));
  // The target's lets replica mode through, in which we write.
  const [state, always] = kind === "guard" ? ["A", "always"] : ["O", ""];
  const [gaps, stamps] = [new Map<Node, string>(), new Map<string, string>()];

  for (const node of layout.owned) {
    const { table, leaves } = node;
    const [name, body] = [`${HOME}.${kind}_${table.oid}()`, bodyOf(layout, node, kind)];
    const own = byId.get(`${table.oid} true`);
    const all = [own, ...leaves.flatMap(({ oid }) => [byId.get(`${oid} true`), byId.get(`${oid} false`)])];
    stamps.set(table.label, String([all.map((each) => each?.version), leaves.map(({ storage }) => storage.file)]));
    if (own?.body === atHome(body, database.home) && all.every((each) => each?.state === state)) continue;
    // Enabling a trigger waits for the writers that its old function has let through.
    const statements = [
      `create or replace function ${name} returns trigger language plpgsql security definer set search_path = pg_catalog, pg_temp as ${literal(body)}`,
      `revoke all on function ${name} from public`,
      !own &&
        `create trigger ${rows} after insert or update or delete on ${qualified(table)} for each row execute function ${name}`,
      `alter table ${table.partitioned ? "" : "only"} ${qualified(table)} enable ${always} trigger ${rows}`,
      ...leaves.flatMap((leaf) => [
        !byId.has(`${leaf.oid} false`) &&
          `create trigger ${whole} before truncate on ${qualified(leaf)} execute function ${name}`,
        ...[whole, rows].map((trigger) => `alter table only ${qualified(leaf)} enable ${always} trigger ${trigger}`),
      ]),
    ];
    gaps.set(node, withoutDefaults(statements.filter(Boolean).join(";")));
  }
  return { gaps, stamps: Object.fromEntries(stamps) };
}

export async function closeGaps(
  database: Connection,
  kind: GuardKind,
  gaps: Map<Node, string>,
  patience: number,
): Promise<void> {
  if (kind === "guard")
    await database.run(
      withoutDefaults(
        [WRITERS, HORIZON]
          .map((name) => `create sequence if not exists ${name} minvalue 0; grant select on ${name} to public`)
          .join(";"),
      ),
    );
  // Parents first: a row that enters the tenant is then noted before any writer of its children can have been let through.
  for (const [{ table }, sql] of gaps) await alterPolitely(database, table, sql, patience);
}

/** Spares the application the guard's lookups. Dropping the triggers would lock each table. */
export async function idleTargetGuards(target: Connection): Promise<void> {
  const names = await target.values<string>(
    `select oid::regprocedure::text from pg_proc where pronamespace = to_regnamespace('${HOME}') and proname ~ '^target_guard_'`,
  );
  const body = "returns trigger language plpgsql as 'begin return null; end'";
  await target.run(names.map((name) => `create or replace function ${name} ${body}`).join(";"));
}
