import type { Connection } from "../connect/connection.js";
import { literal } from "./identifiers.js";

/** The options of CREATE DATABASE that give this database's encoding and locale. */
export async function readLocaleOptions(connection: Connection): Promise<string> {
  const { database, encoding } = await connection.row<{ database: Record<string, string | null>; encoding: string }>(
    "select to_jsonb(d) as database, pg_encoding_to_char(encoding) as encoding from pg_database d where datname = current_database()",
  );
  const provider = { i: "icu", b: "builtin" }[database.datlocprovider ?? ""];
  const options = {
    encoding,
    lc_collate: database.datcollate,
    lc_ctype: database.datctype,
    ...(database.datlocprovider ? { locale_provider: provider ?? "libc" } : {}),
    ...(provider ? { [`${provider}_locale`]: database.datlocale ?? database.daticulocale } : {}),
    ...(database.daticurules ? { icu_rules: database.daticurules } : {}),
  };
  return Object.entries(options)
    .map(([option, value]) => `${option} ${literal(value ?? "")}`)
    .join(" ");
}
