import type { Connection } from "../postgres/connect/connection.js";
import { hasCode, SQLSTATE } from "../postgres/connect/sqlstate.js";
import { commonEncoding } from "../postgres/encoding/carrier.js";
import { STAGING } from "../postgres/sql/home.js";
import { literal } from "../postgres/sql/identifiers.js";

/** How changes get into staging: what their values are sent as, and SQL that holds the one COPY. */
export interface Inlet {
  values: "text" | "bytea";
  sql: string;
}

export const UNCONVERTED: Inlet = { values: "text", sql: `copy ${STAGING}.changes from stdin (format binary)` };

/**
 * The slot is read in the source's own encoding, so that no value can fail there and block it. The target converts.
 * A change that it cannot hold is staged as unreadable, which stops only the merge, until its table is copied again.
 */
export class Conversion {
  private careful: boolean;

  constructor(
    private readonly from: string,
    private readonly target: Connection,
  ) {
    // Most pairs of encodings have no conversion but by way of UTF-8.
    this.careful =
      from !== target.encoding && from !== commonEncoding({ encoding: from }) && target.encoding !== "UTF8";
  }

  /** Readies the connection, which must not be in a transaction. */
  async open(): Promise<Inlet> {
    const { from, target } = this;
    const written = from === "SQL_ASCII" && from !== target.encoding ? "UTF8" : from;
    if (!this.careful) {
      await target.run(`set client_encoding = ${literal(written)}`);
      return UNCONVERTED;
    }
    // Replica mode keeps the target's event triggers out of it.
    await target.run(`
      set local session_replication_role = replica;
      create temporary table if not exists rcdml_raw (
        relation oid, shape int4, lsn pg_lsn, seq int8, op "char", old bytea[], new bytea[], unchanged int2[])`);
    return { values: "bytea", sql: throughBytes(written, target.encoding) };
  }

  /** Whether the failure was a value's, so that reading the slot again with more care will get past it. */
  adapt(error: unknown): boolean {
    if (this.careful || !hasCode(error, SQLSTATE.untranslatableCharacter, SQLSTATE.invalidByteSequence)) return false;
    return (this.careful = error.side === "target");
  }
}

function throughBytes(from: string, to: string): string {
  const text =
    from === to ? `convert_from(v, ${literal(from)})` : `convert_from(convert(v, ${literal(from)}, 'UTF8'), 'UTF8')`;
  const texts = (array: string): string =>
    `case when ${array} is not null then array(select ${text} from unnest(${array}) v) end`;
  const insert = `insert into ${STAGING}.changes select c.relation, c.shape, c.lsn, c.seq, c.op, ${texts("c.old")}, ${texts("c.new")}, c.unchanged`;
  const unconvertible = "exception when untranslatable_character or character_not_in_repertoire then";
  return `
    copy pg_temp.rcdml_raw from stdin (format binary);
    do $$
    declare
      one pg_temp.rcdml_raw;
    begin
      ${insert} from pg_temp.rcdml_raw c;
    ${unconvertible}
      for one in table pg_temp.rcdml_raw loop
        begin
          ${insert} from (select (one).*) c;
        ${unconvertible}
          insert into ${STAGING}.changes (relation, shape, lsn, seq, op, new)
          values (one.relation, ~one.shape, one.lsn, one.seq, 'X', array['was given a value that cannot be converted', sqlerrm]);
        end;
      end loop;
    end $$;
    truncate pg_temp.rcdml_raw`;
}
