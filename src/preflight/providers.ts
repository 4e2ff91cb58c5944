import { listed } from "../plan/quantities.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Sides } from "../postgres/connect/workers.js";
import {
  globToRegex,
  isLeftOut,
  isUserSchema,
  makingExtensionSchema,
  MOVED_EXTENSIONS,
} from "../postgres/sql/identifiers.js";
import { type Finding, those, warning } from "../report/finding.js";

/** A managed service, and its own words for what `alter system` and a superuser would do elsewhere. */
export interface Provider {
  name: string;
  /** A role that only its servers have. */
  sign: string;
  logical: string;
  /** Where a server's setting is changed. */
  settings: string;
  /** SQL, or a sentence, that lets a role replicate. */
  replication: (role: string) => string;
  /** The role whose members may do some of what is otherwise a superuser's. */
  admin: string;
  /** What to try when even they may not set session_replication_role. */
  replicaMode?: (role: string) => string;
  extensions: string;
  /** Patterns for the plan. */
  ownSchemas: string[];
  ownExtensions: string[];
  caution?: string;
}

const ATTRIBUTE = (role: string): string => `alter role ${role} replication;`;

const RDS: Provider = {
  name: "Amazon RDS",
  sign: "rds_superuser",
  logical: "Set rds.logical_replication to 1 in its DB parameter group, then reboot it.",
  settings: "its DB parameter group",
  replication: (role) =>
    `grant rds_replication to ${role}; If it logs in with an IAM token, also set rds.iam_auth_for_replication to 1 in the parameter group.`,
  admin: "rds_superuser",
  extensions: "Check that rds.allowed_extensions has it.",
  ownSchemas: [],
  ownExtensions: ["aws_*", "rds_*", "apg_*", "aurora_*"],
};

const AURORA: Provider = {
  ...RDS,
  name: "Amazon Aurora",
  logical: "Set rds.logical_replication to 1 in a custom DB cluster parameter group, then reboot the writer.",
  settings: "its DB cluster parameter group",
};

const PROVIDERS: Provider[] = [
  RDS,
  {
    name: "Cloud SQL",
    sign: "cloudsqlsuperuser",
    logical: "Set the database flag cloudsql.logical_decoding to on, which restarts it.",
    settings: "its database flags",
    replication: ATTRIBUTE,
    admin: "cloudsqlsuperuser",
    replicaMode: (role) => `Cloud SQL is reported to need this too: ${ATTRIBUTE(role)}`,
    extensions: "Check that Cloud SQL supports it.",
    ownSchemas: ["google_*"],
    ownExtensions: ["google_*"],
  },
  {
    name: "Azure",
    sign: "azure_pg_admin",
    logical: "Set the server parameter wal_level to logical, then restart it.",
    settings: "its server parameters",
    replication: ATTRIBUTE,
    admin: "azure_pg_admin",
    extensions: "Add it to the server parameter azure.extensions.",
    ownSchemas: [],
    ownExtensions: ["azure", "azure_*", "pgaadauth"],
  },
  {
    name: "Supabase",
    sign: "supabase_admin",
    logical: "Supabase sets wal_level to logical; ask its support why this project lacks that.",
    settings: "its Postgres configuration (supabase postgres-config update)",
    replication: () => "connect as postgres, by the direct connection string and not through the pooler.",
    admin: "postgres",
    extensions: "Enable it under Database, Extensions.",
    ownSchemas: [
      "auth",
      "storage",
      "realtime",
      "graphql*",
      "vault",
      "pgsodium*",
      "pgbouncer",
      "supabase_*",
      "extensions",
      "net",
    ],
    ownExtensions: ["pg_graphql", "pg_net", "pgsodium", "supabase_*"],
  },
  {
    name: "Neon",
    sign: "neon_superuser",
    logical: "Enable logical replication in the project's settings. That restarts its computes, and cannot be undone.",
    settings: "its project's settings, or through Neon's support",
    replication: () => "connect as a role that was made in the Neon Console, to the host without -pooler in its name.",
    admin: "neon_superuser",
    replicaMode: () => "Neon is reported to refuse it even to that role. If it does, ask Neon's support to allow it.",
    extensions: "Check that Neon supports it.",
    ownSchemas: ["neon", "neon_*"],
    ownExtensions: ["neon", "neon_*"],
    caution: "Neon removes a slot that nothing has read for about 40 hours.",
  },
];

/** The roles that PostgreSQL or a provider makes for itself. */
export const PROVIDED_ROLE = /^(pg_|rds_|rds[a-z]*admin$|cloudsql|azure_|azuresu$|supabase_|neon_|cloud_admin$)/;

/** The providers' groups whose members log in by other means than a password. */
export const PASSWORDLESS_GROUP = /^(rds_iam$|rds_ad$|cloudsqliam)/;

export async function findProvider(connection: Connection): Promise<Provider | undefined> {
  const { roles, aurora } = await connection.row<{ roles: string[]; aurora: boolean }>(
    `select array(select rolname::text from pg_roles where rolname = any ($1)) as roles,
            exists (select from pg_proc where proname = 'aurora_version') as aurora`,
    [PROVIDERS.map(({ sign }) => sign)],
  );
  const found = PROVIDERS.find(({ sign }) => roles.includes(sign));
  return found === RDS && aurora ? AURORA : found;
}

/** What a provider keeps in a database for itself, and the plan does not leave behind yet. */
export async function checkProvidersThings(sides: Sides, provider: Provider | undefined): Promise<Finding[]> {
  if (!provider) return [];
  const { source } = sides;
  const matching = (query: string, patterns: string[]): Promise<string[]> =>
    source.values<string>(`select name from (${query}) names (name) where name ~ any ($1) order by 1`, [
      regexesOf(patterns),
    ]);
  const found = {
    schemas: await matching(`select nspname from pg_namespace where ${isUserSchema("nspname")}`, provider.ownSchemas),
    extensions: await matching(`select extname from ${MOVED_EXTENSIONS} e`, provider.ownExtensions),
  };
  const keys = Object.entries(found).filter(([, names]) => names.length > 0);
  return those(
    keys.length > 0 &&
      warning(
        "provider",
        `These are ${provider.name}'s own, and may not belong on the target: ${listed(Object.values(found).flat(), 20)}.`,
        `To leave them behind, add to the plan: ${keys.map(([key, names]) => `${key}: { exclude: [${names.join(", ")}] }`).join(" and ")}`,
      ),
    await checkLodgedExtensions(sides, provider),
    provider.caution !== undefined &&
      warning("provider", provider.caution, "Keep rcdml run --follow running between the phases."),
  );
}

function regexesOf(patterns: string[]): string[] {
  return patterns.map((pattern) => `^${globToRegex(pattern)}$`);
}

/** The user's extensions that stay behind only because they are in a provider's schema. No catalog shows a function's use of one. */
async function checkLodgedExtensions({ source, target }: Sides, provider: Provider): Promise<Finding | false> {
  const lodged = await source.rows(
    `select extname as name, nspname as schema from pg_extension e join pg_namespace n on n.oid = extnamespace
     where nspname ~ any ($1) and ${isLeftOut("schemas", "nspname")}
       and not extname ~ any ($2) and not ${isLeftOut("extensions", "extname")}`,
    [regexesOf(provider.ownSchemas), regexesOf(provider.ownExtensions)],
  );
  const lacking = await target.rows<{
    name: string;
    schema: string;
    role: string;
    available: boolean;
    made: boolean;
    homeless: boolean;
  }>(
    `select quote_ident(name) as name, quote_ident(schema) as schema, quote_ident(current_user) as role,
            a.name is not null as available, e.oid is not null as made, n.oid is null as homeless
     from json_to_recordset($1) lodged (name text, schema text) left join pg_available_extensions a using (name)
     left join pg_extension e on extname = name left join pg_namespace n on nspname = schema
     where (extnamespace = n.oid) is not true order by 1`,
    [JSON.stringify(lodged)],
  );
  const sql = lacking
    .filter(({ available }) => available)
    .flatMap(({ name, schema, role, made, homeless }) => [
      ...(homeless ? [`${makingExtensionSchema(schema, role)}grant usage on schema ${schema} to public;`] : []),
      made
        ? `alter extension ${name} set schema ${schema};`
        : `create extension if not exists ${name} schema ${schema} cascade;`,
    ]);
  const absent = lacking.filter(({ available }) => !available).map(({ name }) => name);
  return (
    lacking.length > 0 &&
    warning(
      "provider",
      `These extensions stay behind with ${provider.name}'s schemas, and the target does not have them there: ${listed(
        lacking.map(({ name }) => name),
        20,
      )}.`,
      [
        "List those that nothing uses in extensions.exclude.",
        ...(absent.length > 0 ? [`The target has no package for ${listed(absent, 20)}.`] : []),
        ...(sql.length > 0 ? ["On the target, as a role that may:", ...new Set(sql)] : []),
      ].join(" "),
    )
  );
}
