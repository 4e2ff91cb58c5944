/**
 * A position in the source's log. A transaction lies "before" a position when its commit record starts before it,
 * which is the same as ending at or before it: positions never fall inside a record.
 */
export type Lsn = bigint;

export function parseLsn(text: string): Lsn {
  const [high = "", low = ""] = text.split("/");
  return (BigInt(`0x${high}`) << 32n) | BigInt(`0x${low}`);
}

export function formatLsn(lsn: Lsn): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}

export function lsnLiteral(lsn: Lsn): string {
  return `'${formatLsn(lsn)}'::pg_lsn`;
}

export function later(a: Lsn, b: Lsn): Lsn {
  return a > b ? a : b;
}
