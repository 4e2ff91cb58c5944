import type { Sides } from "../../postgres/connect/workers.js";
import { identifier, IS_USERS_EVENT_TRIGGER } from "../../postgres/sql/identifiers.js";
import type { Definition } from "../../state/tasks.js";
import { namesOf } from "./definitions.js";

/** A clone's event trigger is made disabled. Until Go Live it would add rows of its own to the target, or forbid our DDL there. */
export function heldBack(sql: string, name: string): string {
  return `${sql}; alter event trigger ${identifier(name)} disable`;
}

/** The statement that gives one which was held back the state that its definition has. */
export function asDumped(definition: Definition): string {
  const states = ["DISABLE", "ENABLE REPLICA", "ENABLE ALWAYS"];
  const state = states.find((words) => definition.sql.trimEnd().endsWith(` ${words};`)) ?? "ENABLE";
  return `alter event trigger ${identifier(namesOf(definition).tag)} ${state}`;
}

/**
 * The statements that give those which were held back the state that they have on the source. They run after the seal, so they
 * name no other: in a rollback, either side may have a provider's that the other lacks, or that are not ours to alter.
 */
export async function readEventTriggerStates({ source, target }: Sides): Promise<string[]> {
  const [wanted, disabled] = await Promise.all([
    source.rows<{ name: string; sql: string }>(`
      select evtname as name,
             format('alter event trigger %I enable %s', evtname, case evtenabled when 'A' then 'always' when 'R' then 'replica' end) as sql
      from pg_event_trigger e
      where evtenabled <> 'D' and ${IS_USERS_EVENT_TRIGGER}`),
    target.values<string>(
      "select evtname from pg_event_trigger where evtenabled = 'D' and pg_has_role(evtowner, 'usage')",
    ),
  ]);
  return wanted.filter(({ name }) => disabled.includes(name)).map(({ sql }) => sql);
}
