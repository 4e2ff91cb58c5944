import type { Connection } from "../connect/connection.js";

/** UTF-8, but for a database that may hold any bytes: asking that for UTF8 would have it reject those that are not. */
export function commonEncoding({ encoding }: Pick<Connection, "encoding">): string {
  return encoding === "SQL_ASCII" ? encoding : "UTF8";
}

/** The encoding in which one side writes rows for the other, or reads them. With the same on both, nothing is converted. */
export function carrier(side: Connection, other: Connection): string {
  return side.encoding === other.encoding ? side.encoding : commonEncoding(side);
}
