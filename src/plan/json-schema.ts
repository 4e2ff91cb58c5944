import * as z from "zod";
import { editorHints, planSchema, pooler, poolers } from "./plan.js";

type Schema = z.core.JSONSchema.BaseSchema;

/** What an editor shows for each key. */
const ABOUT: Record<string, string> = {
  name: "Names the slot and the publication. The default is the source database's name.",
  source: "The database to move, as a URL or a connection string.",
  target: "The database that it moves to.",
  standby: "A physical standby of the source, from which the copy and verify read the rows.",
  plugin: "The output plugin of the slot. The default is pgoutput.",
  schema: "Where the target's tables come from: clone (by pg_dump), existing, or a file. The default is clone.",
  "schema.file": "A file of SQL that makes the target's tables.",
  tables: "Which tables move. The default is all of them.",
  "tables.include": "Only tables that match one of these patterns move, such as public.*.",
  "tables.exclude": "The rows of tables that match one of these patterns stay behind.",
  tenant: "Move only one tenant's rows, into a database that has the same schema and other tenants.",
  "tenant.table": "The table that has a row for each tenant.",
  "tenant.keys": "The tenant's primary key there. Every row that reaches its row through foreign keys moves too.",
  "tenant.columns": "Tables that have the tenant's key and no foreign key to say so, each with that column.",
  "tenant.shared":
    "Patterns for the tables that are no tenant's. Rows that the tenant refers to must be equal, or are added.",
  databases: "Move several databases of the server as one: all, or those that include and exclude choose.",
  "databases.include": "Patterns for the databases that move. The default is all of them.",
  "databases.exclude": "Patterns for the databases that stay.",
  schemas: "Schemas that stay behind, or get another name.",
  "schemas.exclude": "Patterns for those that stay behind, with all that is in them.",
  "schemas.rename": "Each source schema's name on the target, as in { public: billing }.",
  extensions: "Extensions that stay behind, such as a provider's own.",
  "extensions.exclude": "Patterns for their names, such as aws_*.",
  owners: "What a role owns or is granted goes to another on the target. A single name takes all that is owned.",
  grants: "Whether grants move. The default is keep.",
  definitions: "Definitions that are not copied.",
  "definitions.skip":
    "Patterns for functions, views, indexes and the like, which you supply on the target or do without.",
  tablespaces: "Whether tables and indexes keep their tablespaces. The default is keep.",
  accept: "The codes of blockers that you have dealt with, such as stored-transaction-ids.",
  password: "Commands that print a password, for tokens that expire. They run in the plan's folder.",
  "password.source": "Prints the source's password.",
  "password.target": "Prints the target's password.",
  "password.standby": "Prints the standby's password. The default is the source's command.",
  timezone: "The zone of a timestamp that becomes a timestamptz on the target, or the other way round.",
  unlogged: "Whether the rows of unlogged tables are copied. The default is copy.",
  ddl: "When the source's schema changes in mid-move: follow it on the target, or stop. The default is follow.",
  jobs: "How many chunks are copied, and how many indexes built, at once. The default is 4. If it is set, it is also how many connections a merge uses while far behind.",
  chunk: "The largest piece of a table that one worker copies. The default is 1GB.",
  verify: "What rcdml run compares before the freeze. The default is checksums.",
  downtime: "The limit on the freeze.",
  "downtime.max": "If Go Live is not reached in this time, the source takes writes again by itself. The default is 5m.",
  snapshot: "The limit on the age of a snapshot.",
  "snapshot.max": "The copy and verify take a new snapshot this often. The default is 30m.",
  wait: "How long rcdml waits for things before it stops.",
  "wait.reconnect": "For a server that was lost to come back. The default is 5m.",
  "wait.silence": "For a server that says nothing, before its connection counts as lost. The default is 30s.",
  "wait.transactions": "For the application's open transactions, outside the freeze. The default is 1m.",
  "wait.writers": "For the writes that are in flight when the freeze begins. The default is 5s.",
  "wait.commands": "For a hook or switch.command, which is then ended. By default there is no limit.",
  "wait.consumers": "For the consumers to read their old slots, after the switch. The default is 5m.",
  throttle: "Limits on how hard the copy and verify read the source.",
  "throttle.rate": "The most that is read, such as 200MB/s.",
  "throttle.latency": "Reading backs off while the source answers more slowly than this, such as 10ms.",
  switch: "How the application's traffic gets to the target.",
  "switch.command": "Runs in the plan's folder once the source is sealed.",
  "switch.hosts": "Clients name both servers, with target_session_attrs=read-write.",
  "switch.pgbouncer": "A PgBouncer, or a list of them, that holds its clients during the freeze.",
  "switch.pgbouncer.admin": "The URL of its admin console.",
  "switch.pgbouncer.database": "The name by which its clients know the database.",
  "switch.pgbouncer.file": "The included file that holds that entry, and that rcdml rewrites.",
  "switch.pgbouncer.host": "The target's host, if PgBouncer reaches it by another name than rcdml does.",
  "switch.pgbouncer.port": "The target's port, if PgBouncer reaches it by another than rcdml does.",
  hooks: "Commands that run in the plan's folder around the cutover, with the variables of switch.command.",
  "hooks.before-freeze": "Runs while the source still takes writes. Its failure cancels the cutover.",
  "hooks.before-switch": "Runs once the source is sealed. The switch waits for it for wait.writers at most.",
  "hooks.after-switch": "Runs once traffic has been switched.",
  "hooks.after-lift": "Runs if the cutover comes to nothing after before-freeze, even if rcdml has been killed.",
  consumers: "The source's logical slots that are handed over to the target, with the publications.",
  "consumers.slot": "The slot's name.",
  "consumers.subscriber": "The URL of the database whose subscription reads it. rcdml points that at the target.",
  "consumers.command": "Runs in the plan's folder once the old slot has been read to its end.",
  "consumers.host": "The target's host, if the subscriber reaches it by another name than rcdml does.",
  "consumers.port": "The target's port, if the subscriber reaches it by another than rcdml does.",
  rollback: "Capture the target's writes after Go Live, so that rcdml rollback can return to the source.",
  extract: "A folder that keeps the snapshot as files, for rcdml bulk-copy --reload.",
  transforms: "Tables that are reshaped on the target, by SQL over their rows.",
  "transforms.from": "The source's table.",
  "transforms.to": "The target's table.",
  "transforms.select": "A query over rows, which stands for the source's table.",
  "transforms.dedupe": "Keeps one row of each group of duplicates, and sets the others aside.",
  "transforms.dedupe.by": "The columns in which duplicates are alike.",
  "transforms.dedupe.keep": "An order, such as id desc. The first row is kept.",
  notify: "Where each step's end, failure or warning is sent.",
  "notify.webhook": "A URL that is posted to.",
  "notify.command": "A command that is given the notice.",
};

/** An editor reads `port: 5432` as a number, where rcdml reads every value as text. */
const ANY_VALUE: Schema[] = [{ type: "string" }, { type: "number" }, { type: "boolean" }];
const WITH_VARIABLE: Schema = { type: "string", pattern: String.raw`\$\{\w+\}` };

/** With `path`, the keys that lead to it. A key with nothing after it is as good as absent. */
function translate(type: z.core.$ZodType, path: string[]): Schema {
  const inner = (next: z.core.$ZodType): Schema => translate(next, path);
  const hint = editorHints.get(type);
  if (hint) return { anyOf: [hint, WITH_VARIABLE] };
  if (type === poolers) return { anyOf: [inner(pooler), inner(z.array(pooler))] };
  if (type instanceof z.ZodOptional || type instanceof z.ZodPrefault || type instanceof z.ZodDefault)
    return inner(type.unwrap());
  if (type instanceof z.ZodPipe) return inner(type.in);
  if (type instanceof z.ZodUnion) return { anyOf: type.options.flatMap((option) => choicesOf(inner(option))) };
  if (type instanceof z.ZodArray) return { type: "array", items: inner(type.element) };
  if (type instanceof z.ZodRecord) return { type: "object", additionalProperties: inner(type.valueType) };
  if (!(type instanceof z.ZodObject)) return { anyOf: ANY_VALUE };
  const keys = Object.entries<z.core.$ZodType>(type.shape);
  const required = keys.flatMap(([key, value]) => (z.safeParse(value, undefined).success ? [] : key));
  const properties = keys.map(([key, value]): [string, Schema] => [
    key,
    {
      description: ABOUT[[...path, key].join(".")],
      anyOf: [
        ...choicesOf(translate(value, [...path, key])),
        ...(required.includes(key) ? [] : [{ type: "null" } as const]),
      ],
    },
  ]);
  return { type: "object", properties: Object.fromEntries(properties), required, additionalProperties: false };
}

function choicesOf(schema: Schema): Schema[] {
  return schema.anyOf ?? [schema];
}

/** The plan as an editor sees it. zod's own translation would describe it as rcdml reads it, with text for every value. */
export function planJsonSchema(): Schema {
  return { $schema: "http://json-schema.org/draft-07/schema#", title: "rcdml plan", ...translate(planSchema, []) };
}

/** The path of every key, such as `["downtime", "max"]`. */
export function planKeys(schema: Schema = planJsonSchema()): string[][] {
  const items = typeof schema.items === "object" && !Array.isArray(schema.items) ? [schema.items] : [];
  const own = Object.entries(schema.properties ?? {}).flatMap(([key, value]) => [
    [key],
    ...planKeys(value as Schema).map((path) => [key, ...path]),
  ]);
  const all = [...own, ...[...(schema.anyOf ?? []), ...items].flatMap((inner) => planKeys(inner))];
  return [...new Map(all.map((path) => [path.join("."), path])).values()];
}
