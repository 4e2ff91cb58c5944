import { UsageError } from "../errors.js";
import type { Plan } from "./plan.js";

type Keys = Omit<Plan, "folder">;

const IS_GIVEN = {
  "schema: clone": ({ schema }: Keys) => schema === "clone",
  "schema.file": ({ schema }: Keys) => typeof schema === "object",
  "schemas.rename": ({ schemas }: Keys) => schemas?.rename,
  "plugin: wal2json": ({ plugin }: Keys) => plugin === "wal2json",
  "switch.pgbouncer": (plan: Keys) => plan.switch.pgbouncer,
  "switch.hosts": (plan: Keys) => plan.switch.hosts,
  consumers: ({ consumers }: Keys) => consumers,
  databases: ({ databases }: Keys) => databases,
  extract: ({ extract }: Keys) => extract,
  standby: ({ standby }: Keys) => standby,
  transforms: ({ transforms }: Keys) => transforms,
};

const CLASHES: { key: "databases" | "tenant"; why: string; others: (keyof typeof IS_GIVEN)[] }[] = [
  {
    key: "databases",
    why: "is about one database",
    others: ["schema.file", "transforms", "extract", "schemas.rename"],
  },
  { key: "tenant", why: "is for a move of whole tables", others: Object.keys(IS_GIVEN) as (keyof typeof IS_GIVEN)[] },
];

export function requireFitTogether(plan: Keys): void {
  for (const { key, why, others } of CLASHES) {
    const other = plan[key] && others.find((each) => IS_GIVEN[each](plan));
    if (other) throw new UsageError("bad-plan", `${other} ${why}, so it cannot go with ${key}.`);
  }
}

export function requireWholeTables({ tenant }: Keys, what: string): void {
  if (tenant)
    throw new UsageError(
      "usage",
      `${what} is for a move of whole tables.`,
      "A tenant's target has the schema already. Begin with: rcdml check",
    );
}
