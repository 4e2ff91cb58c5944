import { createHash } from "node:crypto";
import { NEVER, NOW, WRITE_MARK } from "../../freeze/source-schema.js";
import { PASS } from "../../postgres/connect/settings.js";
import { LOCK } from "../../postgres/locks/advisory.js";
import { HOME } from "../../postgres/sql/home.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { TARGET_STANDING } from "../../state/schema.js";
import type { Layout, Node } from "./layout.js";
import { isGiven } from "./links.js";
import { anyOf, owned, owns, referringTo, refersToOwned, unsure } from "./membership.js";

/** The source's, or the target's. */
export type GuardKind = "guard" | "target_guard";

/** Reading a sequence locks it until the transaction ends. Whoever may be writing the tenant's rows reads this one. */
export const WRITERS = `${WRITE_MARK}0`;
/** Unset until an update brings a row with children into the tenant. Then it is `UNSETTLED`, and later a transaction id: see `writers.ts`. */
export const HORIZON = `${WRITE_MARK}1`;
export const UNSETTLED = 2 ** 32;

const ENLISTING = `perform pg_sequence_last_value('${WRITERS}');`;
const IS_CLOSED = `((pg_sequence_last_value('${HOME}.deadline') > ${NOW}) is true)`;
const NOTING_ENTRY = `perform pg_advisory_xact_lock_shared(${LOCK.entries}); perform setval('${HORIZON}', ${UNSETTLED});`;

const REFUSALS: Record<GuardKind, string> = {
  // The clock first, then the deadline; the seal goes the other way round.
  guard: `
    ${ENLISTING}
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
    end;
    if enters then ${NOTING_ENTRY} end if;`,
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
 * write through, until the next look at the catalog makes it anew. Every write of every tenant pays for each expression on its way.
 */
export function bodyOf(layout: Layout, node: Node, kind: GuardKind): string {
  const { column, deciding, referrers, table } = node;
  const names = [...(column ? [column.name] : []), ...deciding.flatMap(({ pairs }) => pairs.map(({ child }) => child))];
  const rows = ["old", "new"].map((row) => `row(${names.map((name) => `${row}.${identifier(name)}`).join(", ")})`);
  const isAsItWas = `record_image_eq(${rows.join(", ")})`;
  const mayEnter = referrers.some((link) => link.child.deciding.includes(link));
  const onSource = (wanted: unknown[], sql: string): string => (kind === "guard" && wanted.length > 0 ? sql : "");

  const referring = unsure(node).filter((link) => !deciding.includes(link));
  const refers = anyOf(referring.map((link) => refersToOwned(layout, link, "new")));
  const deferred = deciding.filter(({ deferrable }) => deferrable);
  const lacksParent = anyOf(
    deferred.map((link) => `${isGiven(link, "new")} and not ${referringTo(link, "new", () => "true")}`),
  );
  // A parent that is still to come may be the tenant's.
  const passing = `
    ${onSource(deferred, `if ${isAsItWas} then null; elsif ${lacksParent} then ${ENLISTING} end if;`)}
    ${onSource(referring, `if not ${IS_CLOSED} then return null; end if;`)}
    if not ${refers} then return null; end if;`;
  // There a lookup would make other tenants' transactions fail one another. So each counts as the tenant's, for as long as that costs nothing.
  const serializable = `
    if current_setting('transaction_isolation') = 'serializable' and not ${IS_CLOSED} then
      ${ENLISTING}
      if not ${IS_CLOSED} then
        if ${mayEnter} and tg_op = 'UPDATE' and not ${isAsItWas} then ${NOTING_ENTRY} end if;
        return null;
      end if;
    end if;`;
  const types = createHash("sha256").update(table.columns.map(({ type }) => type).join());

  return `
    declare
      enters boolean;
    begin
      -- A session keeps the types that it first saw: ${types.digest("hex").slice(0, 8)}
      begin
        ${onSource(deciding, serializable)}
        if tg_op = 'INSERT' or tg_op = 'UPDATE' and ${isAsItWas} then
          if not ${owns(layout, node, "new")} then ${deferred.length + referring.length > 0 ? passing : "return null;"} end if;
        elsif tg_op = 'DELETE' then
          if not ${owns(layout, node, "old")} then return null; end if;
        elsif tg_op = 'UPDATE' then
          if ${owns(layout, node, "old")} then null;
          elsif ${owns(layout, node, "new")} then enters := ${mayEnter};
          else ${passing}
          end if;
        elsif (select count(*) from ${node.rows} t where t.tableoid = tg_relid and ${owned(layout, node, "t")}) = 0 then return null;
        end if;
      exception when syntax_error_or_access_rule_violation or invalid_schema_name or data_exception then return null;
      end;
      if current_setting('${PASS}', true) = 'on' and pg_has_role(session_user, current_user, 'member') then return null; end if;
      ${REFUSALS[kind]}
      return null;
    end`;
}
