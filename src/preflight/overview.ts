import { counted, formatSize } from "../plan/quantities.js";
import { describeAddress } from "../postgres/connect/address.js";
import type { Connected } from "../postgres/connect/workers.js";
import { majorOf } from "../postgres/programs/pg-dump.js";
import { belongsToExtension, isUserSchema } from "../postgres/sql/identifiers.js";
import { measureTables } from "../postgres/sql/pages.js";

const TABLES = `
  select c.oid from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind = 'r' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}`;

/** A line for each, by which the operator sees that these are the two that were meant. */
export function describeSides(sides: Connected): Promise<string[]> {
  const describe = async (side: "source" | "target"): Promise<string> => {
    const server = sides.servers[side];
    const sizes = [...(await measureTables(sides[side], await sides[side].values<number>(TABLES))).values()];
    const size = formatSize(sizes.reduce((sum, { bytes }) => sum + bytes, 0));
    const tables = sizes.length === 0 ? "no tables" : `${counted(sizes.length, "table")}, ${size}`;
    return `${side}: ${describeAddress(server.address)}, PostgreSQL ${majorOf(server)}.${server.version % 10_000}, ${tables}`;
  };
  return Promise.all([describe("source"), describe("target")]);
}
