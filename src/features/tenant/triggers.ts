import { createHash } from "node:crypto";
import { NEVER, NOW, WRITE_MARK } from "../../freeze/source-schema.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { PASS } from "../../postgres/connect/settings.js";
import { alterEach } from "../../postgres/locks/locks.js";
import { withoutDefaults } from "../../postgres/sql/default-privileges.js";
import { atHome, HOME } from "../../postgres/sql/home.js";
import { identifier, literal, qualified } from "../../postgres/sql/identifiers.js";
import { TARGET_STANDING } from "../../state/schema.js";
import type { Layout, Node } from "./layout.js";
import { anyOf, owned, owns, refersToOwned, unsure } from "./membership.js";

/** The source's, or the target's. */
export type GuardKind = "guard" | "target_guard";

/** Reading a sequence locks it until the transaction ends. The tenant's writers read this one, and nobody else waits for that lock. */
export const WRITERS = `${WRITE_MARK}0`;

/** Set once an update has brought a row into the tenant. */
const ENTRIES = `${WRITE_MARK}1`;

export function hasSeenEntry(source: Connection): Promise<boolean> {
  return source.value<boolean>(`select pg_sequence_last_value(to_regclass('${ENTRIES}')) is not null`);
}

const REFUSALS: Record<GuardKind, string> = {
  // The clock first, then the deadline; the seal goes the other way round.
  guard: `
    perform pg_sequence_last_value('${WRITERS}');
    declare
      moment int8 := ${NOW};
      deadline int8 := pg_sequence_last_value('${HOME}.deadline');
    begin
      if moment < deadline then
        raise read_only_sql_transaction using message = format(
          case deadline when ${NEVER} then 'cannot write to %I.%I: this tenant has moved to another server'
                        else 'cannot write to %I.%I: this tenant is moving to another server, try again shortly' end,
          tg_table_schema, tg_table_name);
      end if;
    end;`,
  target_guard: `
    case ${TARGET_STANDING}
      when 'live' then null;
      when 'sealing' then perform setval('${HOME}.written', 1);
      else raise read_only_sql_transaction using message = format(
        'cannot write to %I.%I: rcdml is moving this tenant here, and its rows must stay equal to their source until Go Live',
        tg_table_schema, tg_table_name);
    end case;`,
};

/**
 * It runs after the row is written, when the application's own triggers have had their say. In a cascade it finds no parent, and the
 * parent's trigger covers it. It names columns as text, so that no deploy depends on it. Once a deploy has renamed one, it lets every
 * write through, until the next look at the catalog makes it anew.
 */
function bodyOf(layout: Layout, node: Node, kind: GuardKind): string {
  const names = [
    ...(node.column ? [node.column.name] : []),
    ...node.deciding.flatMap(({ pairs }) => pairs.map(({ child }) => child)),
  ];
  const [before, after] = ["old", "new"].map(
    (row) => `row(${names.map((name) => `${row}.${identifier(name)}`).join(", ")})`,
  );
  const referring = unsure(node).filter((link) => !node.deciding.includes(link));
  const isClosed = kind === "guard" ? `(pg_sequence_last_value('${HOME}.deadline') > ${NOW}) is true` : "true";
  const types = createHash("sha256")
    .update(node.table.columns.map(({ type }) => type).join())
    .digest("hex");
  const refers = anyOf(referring.map((link) => refersToOwned(layout, link, "new")));
  const passing =
    referring.length === 0
      ? "return null;"
      : `if not ${isClosed} then return null; elsif not ${refers} then return null; end if;`;
  // Every write of every tenant pays for each expression on its way to the first return.
  return `
    begin
      -- A session keeps the types that it first saw: ${types.slice(0, 8)}
      begin
        if tg_op = 'INSERT' or tg_op = 'UPDATE' and record_image_eq(${before}, ${after}) then
          if not ${owns(layout, node, "new")} then ${passing} end if;
        elsif tg_op = 'DELETE' then
          if not ${owns(layout, node, "old")} then return null; end if;
        elsif tg_op = 'UPDATE' then
          if ${owns(layout, node, "old")} then null;
          elsif not ${owns(layout, node, "new")} then ${passing}
          ${kind === "guard" ? `else perform setval('${ENTRIES}', 1);` : ""}
          end if;
        elsif (select count(*) from ${node.rows} t where t.tableoid = tg_relid and ${owned(layout, node, "t")}) = 0 then return null;
        end if;
      exception when syntax_error_or_access_rule_violation or invalid_schema_name then return null;
      end;
      if current_setting('${PASS}', true) = 'on' and pg_has_role(session_user, current_user, 'member') then return null; end if;
      ${REFUSALS[kind]}
      return null;
    end`;
}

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
        [WRITERS, ENTRIES]
          .map((name) => `create sequence if not exists ${name}; grant select on ${name} to public`)
          .join(";"),
      ),
    );
  await alterEach(
    database,
    [...gaps].map(([{ table }, sql]) => ({ table, sql })),
    patience,
  );
}

/** Spares the application the guard's lookups. Dropping the triggers would lock each table. */
export async function idleTargetGuards(target: Connection): Promise<void> {
  const names = await target.values<string>(
    `select oid::regprocedure::text from pg_proc where pronamespace = to_regnamespace('${HOME}') and proname ~ '^target_guard_'`,
  );
  const body = "returns trigger language plpgsql as 'begin return null; end'";
  await target.run(names.map((name) => `create or replace function ${name} ${body}`).join(";"));
}
