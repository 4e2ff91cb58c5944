import { isDeepStrictEqual } from "node:util";
import type { DerivedTable } from "../../apply/derived.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { cannot } from "../../postgres/connect/sqlstate.js";
import type { Connected, Sides } from "../../postgres/connect/workers.js";
import { overSequences } from "../../postgres/locks/locks.js";
import { HOME } from "../../postgres/sql/home.js";
import { arrayLiteral, belongsToExtension, isUserSchema, literal, qualified } from "../../postgres/sql/identifiers.js";
import type { Relation } from "../../state/tables.js";
import { commonName, namedIn, textIn } from "../../postgres/sql/renames.js";

export interface Sequence extends Relation {
  /** The column that it belongs to, if any. */
  owner: string | null;
  /** The labels of the tables that it belongs to, or whose defaults call it. */
  users: string[];
  increment: string;
}

export interface SequenceScope {
  moved: Relation[];
  excluded: Relation[];
  derived: DerivedTable[];
  /** Which sequences the target may be using for tables of its own, though its catalog does not show it. */
  shared: "all" | "unattached" | "none";
  /** As in `TableFilter`. */
  within?: string[] | undefined;
}

export interface SequenceState {
  value: string;
  called: boolean;
}

function readSequences(connection: Connection): Promise<Sequence[]> {
  return connection.rows<Sequence>(`
    select c.oid, format('%I.%I', nspname, relname) as label, nspname as schema, relname as name,
           (select json_build_array(${commonName(connection, "nspname")}, t.relname, attname)::text
            from pg_depend join pg_class t on t.oid = refobjid join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
            where classid = 'pg_class'::regclass and objid = c.oid and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')) as owner,
           array(select oid::regclass::text from pg_class where oid in (
             select refobjid from pg_depend
             where classid = 'pg_class'::regclass and objid = c.oid and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')
             union all
             select adrelid from pg_depend join pg_attrdef d on d.oid = objid
             -- As text, or with stale statistics the planner reads every default's row for each sequence.
             where classid::regclass::text = 'pg_attrdef' and refclassid = 'pg_class'::regclass and refobjid = c.oid
           ) and relkind in ('r', 'p', 'f')) as users,
           seqincrement::text as increment
    from pg_class c join pg_sequence on seqrelid = c.oid join pg_namespace n on n.oid = relnamespace
    where relkind = 'S' and relpersistence <> 't' and ${isUserSchema("nspname")} and not ${belongsToExtension("c.oid")}`);
}

/** Gives the source's labels as the target has them. Before a clone is made, the source stands in for it. */
export function labelling({ source, target }: Sides): (label: string) => string {
  return (label) => (source === target ? label : textIn(target, label));
}

/** By their columns, the sequences whose column has no other. A serial that became an identity can have two. */
function onlyOfItsColumn(sequences: Sequence[]): Map<string | null, Sequence> {
  const found = new Map(sequences.map((sequence) => [sequence.owner, sequence]));
  for (const { owner } of sequences.filter((sequence) => found.get(sequence.owner) !== sequence)) found.delete(owner);
  found.delete(null);
  return found;
}

/**
 * Each of the source's sequences with those of the target's that take its value. A column's sequence may have another name
 * there, so its column is tried first: the one that a rule passes its values on to, or the one of its name. A sequence that
 * only excluded tables use is left out.
 */
export async function matchSequences(
  sides: Sides,
  scope: Pick<SequenceScope, "excluded" | "derived" | "within">,
): Promise<{ matched: (Sequence & { to: Sequence[] })[]; theirs: Sequence[] }> {
  const [all, theirs] = await Promise.all([readSequences(sides.source), readSequences(sides.target)]);
  const excluded = new Set(scope.excluded.map(({ label }) => label));
  const [into, named] = [sides.source === sides.target ? { renames: [] } : sides.target, labelling(sides)];
  const ours = all
    .filter(({ schema }) => scope.within?.includes(schema) ?? true)
    .filter(({ users }) => users.length === 0 || users.some((label) => !excluded.has(label)))
    .map((each) => ({ ...namedIn(into, each), label: named(each.label), users: each.users.map(named) }));
  const byName = new Map(theirs.map((sequence) => [qualified(sequence), sequence]));
  const [ourOnly, theirOnly] = [onlyOfItsColumn(ours), onlyOfItsColumn(theirs)];
  const byLabel = new Map<unknown, Sequence>(theirs.map((sequence) => [sequence.label, sequence]));
  const fed = scope.derived.flatMap(({ fed }) => fed);
  const matched = ours.map((sequence) => {
    const owner: unknown = JSON.parse(sequence.owner ?? "null");
    const byRule = fed.filter(({ origin }) => isDeepStrictEqual(origin, owner)).map(({ label }) => byLabel.get(label));
    const byColumn = ourOnly.has(sequence.owner) ? theirOnly.get(sequence.owner) : undefined;
    const plain = byColumn ?? byName.get(qualified(sequence));
    return { ...sequence, to: [...new Set([plain, ...byRule])].flatMap((other) => other ?? []) };
  });
  return { matched, theirs };
}

/** With `onward`, only if the next value that it gives then lies further on than it does now. */
function setting({ oid, label, increment }: Sequence, { value, called }: SequenceState, onward: boolean): string {
  const set = `select setval(${oid}, ${literal(value)}, ${called})`;
  const next = BigInt(value) + (called ? BigInt(increment) : 0n);
  return onward
    ? `${set} from ${label} where sign(${next}::numeric - last_value - is_called::int * (${increment})) = sign(${increment})`
    : set;
}

/** Sets the target's sequences to the source's values, which the log does not carry. Values stay text. */
export class SequenceCopier {
  private written: SequenceState[] = [];

  private constructor(
    private readonly sides: Connected,
    private readonly pairs: { from: number; to: Sequence; onward: boolean }[],
    /** The source's sequences that the target has none for. */
    readonly unmatched: string[],
  ) {}

  /** A sequence that rules use, or that is shared with tables that do not move, is never set back. */
  static async prepare(sides: Connected, scope: SequenceScope): Promise<SequenceCopier> {
    const { matched } = await matchSequences(sides, scope);
    const { derived } = scope;
    const ofRules = new Set(derived.flatMap(({ sequences }) => sequences));
    const written = new Set(
      [...scope.moved, ...derived.map(({ into }) => into)].map(({ label }) => label).map(labelling(sides)),
    );
    const isShared = ({ users }: Sequence): boolean =>
      scope.shared === "all" ||
      (users.length === 0 ? scope.shared === "unattached" : users.some((label) => !written.has(label)));
    const pairs = matched.flatMap((from) =>
      from.to.map((to) => ({ from: from.oid, to, onward: ofRules.has(to.label) || isShared(from) || isShared(to) })),
    );
    return new SequenceCopier(
      sides,
      pairs,
      matched.filter(({ to }) => to.length === 0).map(({ label }) => label),
    );
  }

  async copy(options?: { onlyOnward: boolean }): Promise<void> {
    await this.write(await this.read(), options);
  }

  read(): Promise<SequenceState[]> {
    return overSequences<number, SequenceState>(
      this.sides.source,
      this.pairs.map(({ from }) => from),
      (oids) => `select * from ${HOME}.read_sequences(${arrayLiteral(oids)})`,
      this.sides.servers.source.courtesy.patience,
    );
  }

  /**
   * Run again, it sets only those that have moved. Once the source is sealed the application may be on the target already,
   * so from then on it must be `onlyOnward`.
   */
  async write(values: SequenceState[], { onlyOnward = false } = {}): Promise<void> {
    const { target } = this.sides;
    const { patience } = this.sides.servers.source.courtesy;
    const moved = this.pairs.flatMap((pair, index) => {
      const [state, before] = [values[index] as SequenceState, this.written[index]];
      return state.value === before?.value && state.called === before.called ? [] : { ...pair, ...state };
    });
    if (moved.length === 0) return;
    const set = (batch: typeof moved): string =>
      batch.map(({ to, onward, ...state }) => setting(to, state, onlyOnward || onward)).join(";");
    await overSequences(target, moved, set, patience).catch(cannot("set a sequence"));
    this.written = values;
  }
}
