import { existsSync } from "node:fs";
import { join } from "node:path";

export const MAJORS = [13, 15, 16, 17, 18, 19] as const;
export type Version = (typeof MAJORS)[number];

/** The folder of that version's programs: Debian's, or one in the folder that POSTGRES_DIR names. */
export function programsOf(version: Version) {
  const roots = ["/usr/lib/postgresql", process.env.POSTGRES_DIR ?? "/opt/postgresql"];
  const found = roots
    .map((root) => join(root, String(version), "bin"))
    .find((bin) => existsSync(join(bin, "postgres")));
  // Neither Debian 12 nor conda-forge has 19 yet.
  if (!found && process.env.CI && version < 19) throw new Error(`PostgreSQL ${version} is not installed`);
  return found;
}

export const isInstalled = (version: Version) => programsOf(version) !== undefined;
