import type { TLSSocket } from "node:tls";
import pg from "pg";
import { Failure } from "../../errors.js";
import type { Address } from "../connect/address.js";
import { findPassword } from "../connect/credentials.js";

/** The server's request for each method, and libpq's name for it. */
const REQUESTS = {
  authenticationCleartextPassword: "password",
  authenticationMD5Password: "md5",
  authenticationSASL: "scram-sha-256",
};

/** `pg` sends the host that it is given here as the server's name (SNI), unless that is an IP address. */
type Upgrading = pg.Connection & { upgradeToSSL(host: string, onError: (error: Error) => void): void };

function isAllowed(method: string, { require_auth: wanted }: Address): boolean {
  if (!wanted) return true;
  const methods = wanted.split(",");
  return wanted.startsWith("!") ? !methods.includes(`!${method}`) : methods.includes(method);
}

/**
 * What a client needs to log in at an address. A server that asks in a way which `channel_binding` or `require_auth` rules out
 * may be an impostor, so the connection is cut before `pg` has answered it.
 */
export function loginConfig(address: Address, ssl: pg.ClientConfig["ssl"]): pg.ClientConfig {
  // Given even where it is the default, or `pg` would read PGSSLNEGOTIATION by itself.
  const sslnegotiation = (ssl && address.sslnegotiation) || "postgres";
  const config = { ssl, sslNegotiation: sslnegotiation, keepAlive: true, keepAliveInitialDelayMillis: 30_000 };
  const connection = new pg.Connection(config) as Upgrading;
  const binding = address.channel_binding === "require";
  const refuse = (why: string): void => {
    connection.emit("error", new Failure("cannot-connect", why));
    connection.stream.destroy();
  };
  const upgrade = connection.upgradeToSSL.bind(connection);
  connection.upgradeToSSL = (_, onError): void => {
    upgrade((address.sslsni ?? "1").startsWith("1") ? address.host : "0.0.0.0", onError);
    const socket = connection.stream as TLSSocket;
    socket.once("secureConnect", () => {
      if (sslnegotiation === "direct" && socket.alpnProtocol !== "postgresql")
        refuse(
          "sslnegotiation=direct is set, and it did not agree to PostgreSQL's protocol (ALPN). Check the host and port.",
        );
    });
  };
  const unbound = "channel_binding=require is set, and the server did not use SCRAM over TLS.";
  let proof: "none" | "begun" | "given" = "none";

  for (const [request, method] of Object.entries(REQUESTS)) {
    connection.on(request, ({ mechanisms }: { mechanisms?: string[] }) => {
      proof = mechanisms ? "begun" : "given";
      if (!isAllowed(method, address)) refuse(`it asks for ${method}, which require_auth rules out.`);
      else if (binding && !(ssl && mechanisms?.includes("SCRAM-SHA-256-PLUS"))) refuse(unbound);
    });
  }
  connection.on("authenticationSASLFinal", () => (proof = "given"));
  connection.on("authenticationOk", () => {
    if (proof === "given") return;
    if (binding) refuse(unbound);
    else if (proof === "begun") refuse("it broke off SCRAM before it had shown that it knows the password.");
    else if (!isAllowed("none", address)) refuse("it asks for no password, which require_auth rules out.");
  });

  return {
    ssl,
    sslnegotiation,
    connection,
    host: address.hostaddr ?? address.host,
    port: Number(address.port),
    user: address.user,
    database: address.dbname,
    password: () => findPassword(address),
    enableChannelBinding: address.channel_binding !== "disable",
  } as pg.ClientConfig;
}
