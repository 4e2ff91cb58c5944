import { createHash } from "node:crypto";
import type { Plan, TenantPlan } from "./plan.js";
import { listed } from "./quantities.js";

/** What the slot and the publication are called. */
export function migrationName(plan: Pick<Plan, "name" | "tenant">, sourceDatabase: string): string {
  const usual = plan.tenant ? `${sourceDatabase.slice(0, 20)}_${inBrief(plan.tenant.keys)}` : sourceDatabase;
  return `rcdml_${(plan.name ?? usual).toLowerCase().replace(/[^a-z0-9]/g, "_")}`.slice(0, 63);
}

function inBrief(keys: string[]): string {
  const all = keys.toSorted().join("_");
  return /^[a-z\d_]{1,30}$/.test(all) ? all : createHash("sha256").update(all).digest("hex").slice(0, 12);
}

/** Such as `shop 42`. */
export function describeTenant({ table, keys }: TenantPlan): string {
  return `${table} ${listed(keys)}`;
}

/** And those of the rollback. */
export function rollbackName(name: string): string {
  return `${name.slice(0, 58)}_back`;
}

/** As `--name` takes it. */
export function shortName(name: string): string {
  return name.replace(/^rcdml_/, "");
}
