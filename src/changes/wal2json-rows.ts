import type { Charset } from "../postgres/encoding/charset.js";
import { type Shape, shapeOf } from "../state/staging.js";
import { fillIdentity, type Message, NULL, type RowChange, type Spans, UNCHANGED } from "./change.js";
import type { LoggedColumn, PublishedTable } from "./published.js";
import { describeUnclear, type Field, type TableEntry } from "./wal2json.js";

/** Makes of wal2json's change what pgoutput would have sent. One that does not fit the table keeps the columns that it has. */
export function toMessage(table: PublishedTable, entry: TableEntry, bytes: Buffer, names: Charset): Message {
  const { oid: relation, shape, logged } = table;
  const { action: type, columns, identity, unclear } = entry;
  if (type === "T") return { type: "truncate", relations: [{ relation, shape, logged }] };
  if (unclear) return unreadable(table, Buffer.from(describeUnclear(bytes, unclear, "latin1"), "latin1"));

  const fresh = columns && place(table, bytes, columns, type === "U" ? "update" : "insert");
  const old = identity && place(table, bytes, identity, "identity");
  if ((type !== "D" && !fresh) || (type !== "I" && !old)) return asLogged(relation, type, entry, bytes, names);
  if (!old || !fresh) return { type, relation, shape, logged, bytes, old, new: fresh };
  if (fresh.includes(UNCHANGED)) fillIdentity(table.staged, old, fresh);
  // wal2json repeats a key that has not changed, which would send the merge the long way round.
  const moved =
    table.full || table.staged.some(({ identifies }, at) => identifies && differs(bytes, old, fresh, 2 * at));
  return { type, relation, shape, logged, bytes, old: moved ? old : undefined, new: fresh };
}

/** A change from before a column was added, dropped or renamed. */
function asLogged(
  relation: number,
  type: "I" | "U" | "D",
  { columns = [], identity }: TableEntry,
  bytes: Buffer,
  names: Charset,
): RowChange {
  const byName = (fields: Field[]): Map<string, Field> =>
    new Map(fields.map((field) => [JSON.parse(names.decode(bytes.subarray(field.from, field.to))) as string, field]));
  const [fresh, old] = [byName(columns), byName(identity ?? [])];
  const all = [...new Map([...old, ...fresh])];
  const logged: Shape = {
    only: type,
    columns: all.map(([name, { typeOid, position }]) => ({
      name,
      typeOid,
      typmod: -1,
      identifies: old.has(name),
      number: position || undefined,
    })),
  };
  const spanOf = (field: Field | undefined): Spans => (field ? [field.start, field.length] : [0, NULL]);
  return {
    type,
    relation,
    logged,
    bytes,
    shape: shapeOf(logged),
    old: identity && all.flatMap(([name]) => spanOf(old.get(name))),
    new: type === "D" ? undefined : all.flatMap(([, field]) => spanOf(field)),
  };
}

/** Puts the fields in their columns' places. Undefined unless they are exactly the ones that the table should give. */
function place(
  table: PublishedTable,
  bytes: Buffer,
  fields: Field[],
  part: "insert" | "update" | "identity",
): Spans | undefined {
  const spans: Spans = [];
  let next = 0;
  for (const column of table.columns) {
    const field = fields[next];
    if (part === "identity" && !column.identifies) {
      if (column.published) spans.push(0, NULL);
    } else if (field && isOf(column, field, bytes) && (part === "identity" || field.position === column.position)) {
      if (column.published) spans.push(field.start, field.length);
      next++;
    } else if (part !== "update" || !column.mayBeOutOfLine) return undefined;
    else if (column.published) spans.push(0, UNCHANGED);
  }
  return next === fields.length ? spans : undefined;
}

function isOf({ typeOid, quoted }: LoggedColumn, field: Field, bytes: Buffer): boolean {
  if (field.typeOid !== typeOid || field.to - field.from !== quoted.length) return false;
  for (let at = 0; at < quoted.length; at++) if (bytes[field.from + at] !== quoted[at]) return false;
  return true;
}

function differs(bytes: Buffer, old: Spans, fresh: Spans, at: number): boolean {
  const [before, after, length] = [old[at] as number, fresh[at] as number, old[at + 1] as number];
  if (length !== fresh[at + 1]) return true;
  for (let index = 0; index < length; index++) if (bytes[before + index] !== bytes[after + index]) return true;
  return false;
}

/** Failing here would block the slot for good. A staged change stops only the merge, and a new copy of its table passes it by. */
function unreadable({ oid, shape }: PublishedTable, why: Buffer): RowChange {
  return { type: "X", relation: oid, shape: ~shape, bytes: why, old: undefined, new: [0, why.length] };
}
