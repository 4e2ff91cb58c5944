/** What the slot and the publication are called. */
export function migrationName(plan: { name?: string | undefined }, sourceDatabase: string): string {
  return `rcdml_${(plan.name ?? sourceDatabase).toLowerCase().replace(/[^a-z0-9]/g, "_")}`.slice(0, 63);
}

/** And those of the rollback. */
export function rollbackName(name: string): string {
  return `${name.slice(0, 58)}_back`;
}

/** As `--name` takes it. */
export function shortName(name: string): string {
  return name.replace(/^rcdml_/, "");
}
