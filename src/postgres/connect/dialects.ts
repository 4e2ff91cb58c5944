/** A URL's parameters, decoded and in order. */
export type Parameters = [key: string, value: string][];

export type Dialect = "libpq" | "jdbc" | "sqlalchemy";

const words = (text: string): string[] => text.trim().split(/\s+/);

/**
 * They tune a client's pool, cache, timeouts or logging, or choose its schema, and say nothing of which server is reached or
 * how safely. People strip a URL's prefix, so each is taken in any URL.
 */
const TUNING = new Set([
  // Prisma
  ...words(`schema connection_limit pool_timeout socket_timeout statement_cache_size pgbouncer max_connection_lifetime
    max_idle_connection_lifetime`),
  // SQLAlchemy's drivers
  ...words(`async_fallback command_timeout max_cacheable_statement_size max_cached_statement_lifetime prepare_threshold
    prepared_statement_cache_size timeout`),
  // JDBC
  ...words(`adaptiveFetch adaptiveFetchMaximum adaptiveFetchMinimum allowEncodingChanges ApplicationName
    assumeMinServerVersion autosave binaryTransfer binaryTransferDisable binaryTransferEnable cancelSignalTimeout
    cleanupSavepoints convertBooleanToNumeric currentSchema databaseMetadataCacheFields databaseMetadataCacheFieldsMiB
    defaultRowFetchSize disableColumnSanitiser escapeSyntaxCallMode groupStartupParameters gssResponseTimeout
    hideUnprivilegedObjects hostRecheckSeconds loadBalanceHosts loggerFile loggerLevel loginTimeout logServerErrorDetail
    logUnclosedConnections maxResultBuffer maxSendBufferSize preferQueryMode preparedStatementCacheQueries
    preparedStatementCacheSizeMiB prepareThreshold protocolVersion queryTimeout quoteReturningIdentifiers readOnly
    readOnlyMode receiveBufferSize reWriteBatchedInserts sendBufferSize socketTimeout sslResponseTimeout stringtype
    tcpKeepAlive tcpNoDelay unknownLength xmlFactoryFactory`),
]);

/** JDBC's names for keywords of libpq's. */
const RENAMED = new Map([
  ["channelBinding", "channel_binding"],
  ["connectTimeout", "connect_timeout"],
  ["gssEncMode", "gssencmode"],
  ["requireAuth", "require_auth"],
  ["sslNegotiation", "sslnegotiation"],
]);

const SERVER_TYPES = new Map([
  ["any", "any"],
  ["primary", "primary"],
  ["master", "primary"],
  ["secondary", "standby"],
  ["slave", "standby"],
  ["preferSecondary", "prefer-standby"],
  ["preferSlave", "prefer-standby"],
  // A migration has no use for a standby in a primary's place.
  ["preferPrimary", "primary"],
]);

/** Says in libpq's keywords what another client's parameters mean, and never less strictly. What is not understood is left as it is. */
export function translate(written: Parameters, dialect: Dialect): Parameters {
  const parameters: Parameters = written.map(([key, value]) => [
    key,
    /^ssl(mode)?$/.test(key) ? value.toLowerCase() : value,
  ]);
  const given = new Map(parameters);
  const unlessGiven = (key: string, value: string): Parameters => (given.has(key) ? [] : [[key, value]]);
  const factory = given.get("sslfactory")?.replace(/^org\.postgresql\.ssl\./, "");
  const isStrict = given.get("sslaccept") === "strict" && given.get("sslmode") !== "disable";
  const hosts = parameters.flatMap(([key, value]) => (key === "host" ? [/^(.*?)(?::(\d+))?$/s.exec(value) ?? []] : []));

  const translated = parameters.flatMap(([key, value]): Parameters => {
    if (TUNING.has(key)) return [];
    if (key === "ssl" && (value === "true" || (value === "" && dialect === "jdbc"))) {
      const verifies = dialect === "jdbc" && factory !== "NonValidatingFactory";
      return dialect === "libpq" && !given.get("sslmode")?.startsWith("verify")
        ? [["sslmode", "require"]]
        : unlessGiven("sslmode", verifies ? "verify-full" : "require");
    }
    if (key === "ssl") return value === "false" ? [] : unlessGiven("sslmode", value);
    if (key === "sslfactory" && (factory === "NonValidatingFactory" || factory === "LibPQFactory")) return [];
    if (key === "sslfactory" && factory === "DefaultJavaSSLFactory") return unlessGiven("sslrootcert", "system");
    if (key === "sslaccept" && (value === "strict" || value === "accept_invalid_certs")) return [];
    // For Prisma, this is the certificate that the server's must lead to.
    if (key === "sslcert" && isStrict && !given.has("sslkey")) return unlessGiven("sslrootcert", value);
    if (key === "targetServerType")
      return [[SERVER_TYPES.has(value) ? "target_session_attrs" : key, SERVER_TYPES.get(value) ?? value]];
    // SQLAlchemy repeats it for each server, with the port inside.
    if (key === "host" && dialect === "sqlalchemy") {
      const list = (part: 1 | 2): string => hosts.map((host) => host[part]).join();
      return hosts.some(([, , port]) => port)
        ? [
            ["host", list(1)],
            ["port", list(2)],
          ]
        : [["host", list(1)]];
    }
    return [[RENAMED.get(key) ?? key, value]];
  });
  return isStrict ? [["sslrootcert", "system"], ...translated, ["sslmode", "verify-full"]] : translated;
}
