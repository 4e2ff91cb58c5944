import { existsSync, readdirSync, readFileSync, statSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { checkServerIdentity, type ConnectionOptions, rootCertificates, type SecureVersion } from "node:tls";
import { Failure } from "../../errors.js";
import { lookUpPassword, usualPasswordFile } from "../driver/password-file.js";
import type { Address } from "./address.js";
import { fetchToken } from "./token.js";

/** Called only when the server asks for a password. */
export async function findPassword(address: Address): Promise<string> {
  if (address.passwordCommand) return fetchToken(address.passwordCommand);
  if (address.password !== undefined) return address.password;
  const file = address.passfile ?? usualPasswordFile();
  const stats = statSync(file, { throwIfNoEntry: false });
  if (stats && process.platform !== "win32" && (stats.mode & 0o077) !== 0) {
    throw new Failure(
      "cannot-connect",
      `it asks for a password, and others can read ${file}, so it is not used. Run: chmod 600 ${file}`,
    );
  }
  const hosts = address.host.startsWith("/") ? [address.host, "localhost"] : [address.host];
  const logins = [address.dbname, address.namedDatabase ?? []]
    .flat()
    .flatMap((database) => hosts.map((host) => ({ host, database, port: Number(address.port), user: address.user })));
  for (const login of stats?.isFile() ? logins : []) {
    const password = await lookUpPassword(file, login);
    if (password) return password;
  }
  throw new Failure("cannot-connect", "it asks for a password. Put one in the URL, in PGPASSWORD or in ~/.pgpass.");
}

/** The ways to connect that `sslmode` allows, in the order in which libpq tries them. */
export function tlsAttempts(address: Address): (ConnectionOptions | false)[] {
  if (address.sslmode === "disable" || address.host.startsWith("/")) return [false];
  const tls = tlsOptions(address);
  if (address.sslmode === "allow") return [false, tls];
  return address.sslmode === "prefer" ? [tls, false] : [tls];
}

function tlsOptions(address: Address): ConnectionOptions {
  const read = (given: string | undefined, usual: string): Buffer | undefined => {
    const file = given ?? join(homedir(), ".postgresql", usual);
    return existsSync(file) ? readFileSync(file) : undefined;
  };
  const system = address.sslrootcert === "system";
  const ca = system ? systemRoots() : read(address.sslrootcert, "root.crt");
  if (!ca && address.sslmode.startsWith("verify")) {
    throw new Failure(
      "cannot-connect",
      `sslmode=${address.sslmode} needs a root certificate, and ${address.sslrootcert ?? "~/.postgresql/root.crt"} ` +
        `does not exist. Name one with sslrootcert=FILE, or use sslrootcert=system.`,
    );
  }
  const revocations = (): Buffer | Buffer[] | undefined => {
    if (!address.sslcrldir) return read(address.sslcrl, "root.crl");
    const files = [address.sslcrl ?? [], hashedFiles(address.sslcrldir, /^[\da-f]{8}\.r\d+$/)]
      .flat()
      .filter(existsSync);
    if (files.length > 0) return files.map((file) => readFileSync(file));
    throw new Failure(
      "cannot-connect",
      `sslcrldir (or PGSSLCRLDIR) names no revocation list. Put one there, then run: openssl rehash ${address.sslcrldir}`,
    );
  };
  return {
    ca,
    crl: ca && !system ? revocations() : undefined,
    ...(address.sslcertmode !== "disable" && {
      cert: read(address.sslcert, "postgresql.crt"),
      key: read(address.sslkey, "postgresql.key"),
    }),
    minVersion: address.ssl_min_protocol_version as SecureVersion | undefined,
    maxVersion: address.ssl_max_protocol_version as SecureVersion | undefined,
    // libpq checks the chain in every mode once there is a root certificate, and the name only in verify-full.
    rejectUnauthorized: ca !== undefined,
    checkServerIdentity: (_, certificate) =>
      system || address.sslmode === "verify-full" ? checkServerIdentity(address.host, certificate) : undefined,
  };
}

/** The files that `openssl rehash` has named. */
function hashedFiles(folder: string, pattern: RegExp): string[] {
  return (existsSync(folder) ? readdirSync(folder) : [])
    .filter((name) => pattern.test(name))
    .map((name) => join(folder, name));
}

const BUNDLES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/** What `sslrootcert=system` trusts: the authorities that OpenSSL's variables name; or else the system's, and Node's own. */
export function systemRoots(
  { SSL_CERT_FILE: file, SSL_CERT_DIR: folders = "", NODE_EXTRA_CA_CERTS: extra } = process.env,
): Buffer {
  const hashed = folders.split(delimiter).flatMap((folder) => hashedFiles(folder, /^[\da-f]{8}\.\d+$/));
  const files = [file ?? BUNDLES.find(existsSync), extra, ...hashed];
  const texts = files.flatMap((path) => (path && existsSync(path) ? readFileSync(path, "latin1") : []));
  return Buffer.from([...texts, ...(file ? [] : rootCertificates), ""].join("\n"), "latin1");
}
