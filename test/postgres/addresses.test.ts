import { expect, test } from "vitest";
import { resolveAddress } from "../../src/postgres/connect/address.js";

const read = (text: string) => resolveAddress(text, "source", {});

test.each([
  [
    "postgresql://u:p@h:6543/d?schema=public&connection_limit=5&pool_timeout=2&pgbouncer=true&socket_timeout=3",
    "postgres://u:p@h:6543/d",
  ],
  ["postgresql://u@h/d?sslmode=require&sslaccept=accept_invalid_certs", "postgres://u@h/d?sslmode=require"],
  ["postgresql://u@h/d?sslaccept=strict&sslmode=require", "postgres://u@h/d?sslmode=verify-full&sslrootcert=system"],
  ["postgresql://u@h/d?sslaccept=strict&sslcert=ca.pem", "postgres://u@h/d?sslmode=verify-full&sslrootcert=ca.pem"],
  [
    "postgresql+psycopg2://u:a+b@h/d?options=-c+work_mem%3D1MB",
    "user=u password=a+b host=h dbname=d options='-c work_mem=1MB'",
  ],
  ["postgresql+asyncpg://u@h/d?ssl=verify-ca&prepared_statement_cache_size=0", "postgres://u@h/d?sslmode=verify-ca"],
  ["postgresql+psycopg://u@/d?host=a:1&host=b:2", "postgres://u@a:1,b:2/d"],
  ["postgresql+psycopg2://u@/d?host=/run/pg&port=7", "host=/run/pg port=7 user=u dbname=d"],
  [
    "jdbc:postgresql://h:7/d?user=u&password=a+b/c@d&currentSchema=s&ApplicationName=x&reWriteBatchedInserts=true&connectTimeout=4",
    "host=h port=7 dbname=d user=u password='a b/c@d' connect_timeout=4",
  ],
  ["postgres://u@h/d?sslmode=verify-full&ssl=true", "postgres://u@h/d?sslmode=verify-full"],
  ["postgresql+asyncpg://u@h/d?ssl=True&timeout=10", "postgres://u@h/d?sslmode=require"],
  ["jdbc:postgresql://h/d?user=u&sslmode=REQUIRE", "postgres://u@h/d?sslmode=require"],
  ["jdbc:postgresql:d?user=u", "postgres://u@localhost/d"],
  ["jdbc:postgresql://a,b/d?user=u&targetServerType=master", "postgres://u@a,b/d?target_session_attrs=primary"],
  ["jdbc:postgresql://h/d?user=u&ssl", "postgres://u@h/d?sslmode=verify-full"],
  ["jdbc:postgresql://h/d?user=u&sslmode=verify-ca&ssl=true", "postgres://u@h/d?sslmode=verify-ca"],
  [
    "jdbc:postgresql://h/d?user=u&ssl=true&sslfactory=org.postgresql.ssl.NonValidatingFactory",
    "postgres://u@h/d?sslmode=require",
  ],
])("%s means %s", (theirs, ours) => {
  expect(read(theirs)).toEqual(read(ours));
});

test.each([
  ["postgres://u:hunter2@h/d?colour=red", "does not know: colour."],
  ["postgres://u:hunter2@h/d?sslidentity=me.p12", "does not know: sslidentity."],
  ["jdbc:postgresql://h/d?password=hunter2&user=u&socketFactory=x", "does not know: socketFactory."],
  ["jdbc:postgresql://h/d?sslfactory=com.example.Pinned", "does not know: sslfactory."],
  ["host=h password=hunter2 sslmod=require", "sslmod.\nDid you mean sslmode?"],
  ["jdbc:postgresql://h/d?user=u&password=a&hunter2", "right after password"],
  ["postgres://u:12/a?hunter2=b@h/d", "a piece of the password"],
  ['"postgres://u:hunter2@h/d"', "it is in quotes"],
  ["'host=h password=hunter2'", "it is in quotes"],
  ["DATABASE_URL=postgres://u:hunter2@h/d", "it starts with DATABASE_URL="],
  ['export DATABASE_URL="jdbc:postgresql://h/d?password=hunter2"', "it starts with export DATABASE_URL="],
  ["psql 'postgresql://u:hunter2@h/d?sslmode=require'", "it starts with psql"],
  ["postgres://u:hunter2/x@h/d", "%2F"],
  ["postgres://u:12/hunter2@h/d", "%2F"],
  ["postgres://u:a/b?hunter2@h/d", "%2F"],
  ["jdbc:postgresql://h/d?user=u&password=hunter2&socketFactory=x", "does not know: socketFactory."],
  ["jdbc:postgresql://h/d;user=u;password=hunter2", "& between them"],
  ["jdbc:postgresql://h/d?user=u;password=hunter2", "& between them"],
  ["jdbc:postgresql://h/d?user=u?password=hunter2", "a second ?"],
  ["postgres://u:hunter2@h/d?schema=public?sslmode=verify-full", "a second ?"],
  ["DATABASE_URL: postgres://u:hunter2@h/d", "it starts with DATABASE_URL:"],
  ["$DATABASE_URL", "write ${DATABASE_URL}"],
])("%s is refused with its cause, and without the password", (text, cause) => {
  expect(() => read(text)).toThrow(cause);
  expect(() => read(text)).toThrow(
    expect.objectContaining({ exitCode: 2, code: "bad-address", message: expect.not.stringContaining("hunter2") }),
  );
});
