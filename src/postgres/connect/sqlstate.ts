import pg from "pg";
import { asError, ConnectionLost, Failure } from "../../errors.js";
import type { Statement } from "../driver/script.js";
import { nameOf, say, type Text, THE } from "../../words.js";

export type Side = "source" | "target";
/** What the operator calls a server. A standby is on the source's side. */
export type ServerName = Side | "standby" | "subscriber";

export function sideOf(name: ServerName): Side {
  return name === "target" ? name : "source";
}

export const SQLSTATE = {
  privilegeNotRevoked: "01006",
  privilegeNotGranted: "01007",
  featureNotSupported: "0A000",
  invalidByteSequence: "22021",
  invalidParameterValue: "22023",
  untranslatableCharacter: "22P05",
  foreignKeyViolation: "23503",
  uniqueViolation: "23505",
  exclusionViolation: "23P01",
  readOnlyTransaction: "25006",
  invalidAuthorization: "28000",
  invalidPassword: "28P01",
  dependentObjects: "2BP01",
  unknownDatabase: "3D000",
  unknownSchema: "3F000",
  serializationFailure: "40001",
  deadlock: "40P01",
  insufficientPrivilege: "42501",
  syntaxError: "42601",
  undefinedColumn: "42703",
  undefinedObject: "42704",
  duplicateObject: "42710",
  ambiguousFunction: "42725",
  groupingError: "42803",
  undefinedFunction: "42883",
  undefinedTable: "42P01",
  indeterminateType: "42P18",
  diskFull: "53100",
  outOfMemory: "53200",
  tooManyConnections: "53300",
  configurationLimitExceeded: "53400",
  programLimitExceeded: "54000",
  notInPrerequisiteState: "55000",
  objectInUse: "55006",
  lockNotAvailable: "55P03",
  undefinedFile: "58P01",
  unknownOption: "HV00D",
  internalError: "XX000",
} as const;

/** An error that a server raised, on a connection that still works. */
export class ServerError extends Failure {
  readonly sqlstate: string;
  readonly side: Side;
  /** For a syntax error, where in the text that was sent, counted in characters from 1. */
  readonly position: number | undefined;
  /** What the error itself calls for, whatever work it has stopped. */
  readonly hint: Text;
  /** The one that failed, of several that were sent together. */
  statement?: Statement;

  constructor(name: ServerName, cause: pg.DatabaseError) {
    const detail = cause.detail ? ` (${cause.detail.slice(0, 500)})` : "";
    const column = /^COPY .*?, (column [^:]*)/.exec(cause.where ?? "")?.[1];
    const hint = adviceFor(name, cause);
    const problem = say`${THE} ${nameOf(name)} says: ${cause.message}${column ? `, in ${column}` : ""}${detail}`;
    super(cause.code === SQLSTATE.diskFull ? "disk-full" : "server-error", problem, hint, { cause });
    this.hint = hint;
    this.sqlstate = cause.code ?? "";
    this.side = sideOf(name);
    this.position = cause.position === undefined ? undefined : Number(cause.position);
  }
}

function adviceFor(side: ServerName, { code, message, hint = "", where = "" }: pg.DatabaseError): Text {
  if (hint.includes("max_locks_per_transaction")) return say`Raise max_locks_per_transaction on the ${nameOf(side)}.`;
  const memory = /^memory required is (\d+) MB, maintenance_work_mem/.exec(message)?.[1];
  if (memory)
    return say`If the ${nameOf(side)} has that much to spare for each job, run there as the migrating role: alter role current_user set maintenance_work_mem = '${Number(memory) + 1}MB';`;
  if (code === SQLSTATE.diskFull)
    return say`The ${nameOf(side)}'s disk is full. Nothing is lost: free some space, then run the same command again.`;
  const unknownName =
    code === SQLSTATE.undefinedFunction || code === SQLSTATE.undefinedTable || code === SQLSTATE.undefinedObject;
  const inFunction = /(?:PL\/pgSQL|SQL) function (.+?)(?: line \d| statement \d| during |$)/m.exec(where)?.[1];
  if (!unknownName || !inFunction) return "";
  return (
    `The function ${inFunction} uses a name without its schema, which fails in a restore too. ` +
    `Give it a search path of its own on the source, with ALTER FUNCTION; and on the target, if you define that yourself.`
  );
}

export function hasCode(error: unknown, ...codes: string[]): error is ServerError {
  return error instanceof ServerError && codes.includes(error.sqlstate);
}

/** Two rows clash in a unique index or an exclusion constraint. */
export function isBreach(error: ServerError): boolean {
  return hasCode(error, SQLSTATE.uniqueViolation, SQLSTATE.exclusionViolation);
}

/** The snapshot's holder has ended, or a standby's recovery has cancelled a query in it. */
export class SnapshotGone extends ConnectionLost {}

/** Sorts what `pg` throws into what a server said and what a broken connection did. */
export function classify(side: ServerName, thrown: unknown): Error {
  if (thrown instanceof Failure) return thrown;
  const conflicts: unknown[] = side === "standby" ? [SQLSTATE.serializationFailure, SQLSTATE.deadlock] : [];
  if (thrown instanceof pg.DatabaseError && conflicts.includes(thrown.code))
    return new SnapshotGone("snapshot-gone", `The standby's recovery has cancelled a query: ${thrown.message}.`, "", {
      cause: thrown,
    });
  // postgres_fdw and dblink give the same codes for a connection of their own.
  const endsConnection = ({ code = "", file = "" }: pg.DatabaseError): boolean =>
    /^(08|57P0)/.test(code) && !/^(connection|dblink)\.c$/.test(file);
  if (thrown instanceof pg.DatabaseError && !endsConnection(thrown)) return new ServerError(side, thrown);
  return new ConnectionLost(
    "connection-lost",
    say`Lost the connection to the ${nameOf(side)}: ${asError(thrown).message}`,
    "",
    { cause: thrown },
  );
}

/** For `catch`: says what a server's error has stopped, as in `copy public.orders`. It passes anything else on as it is. */
export function cannot(work: string, advice: Text = ""): (error: unknown) => never {
  return (error) => {
    throw error instanceof ServerError ? error.within(`Cannot ${work}`).advising(advice) : error;
  };
}
