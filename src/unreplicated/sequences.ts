import { chooseTables } from "../catalog/source.js";
import { SequenceCopier, type SequenceScope, type SequenceState } from "../copy/objects/sequences.js";
import type { Participant } from "../cutover/participant.js";
import { Refusal } from "../errors.js";
import type { Migration, Using } from "../migration/migration.js";
import { listed } from "../plan/quantities.js";
import { ServerError } from "../postgres/connect/sqlstate.js";
import type { Connected } from "../postgres/connect/workers.js";
import { checkSequences } from "../preflight/sequences.js";
import { say, TARGET } from "../words.js";

type Tables = Omit<SequenceScope, "shared">;

function copierFor(migration: Connected & Using<"record" | "isClone">, tables: Tables): Promise<SequenceCopier> {
  const isPartial = !migration.isClone && tables.excluded.length > 0;
  const shared = migration.record.selection.shared ? "all" : isPartial ? "unattached" : "none";
  return SequenceCopier.prepare(migration, { ...tables, shared, within: migration.record.selection.tables.within });
}

/** So that they are not far behind if the source is lost. Whatever stands in the way is for the cutover to report. */
export async function keepSequencesClose(
  migration: Connected & Using<"record" | "features" | "isClone">,
): Promise<void> {
  if (migration.record.back || migration.record.reloading) return;
  await copySequences(migration, { onlyOnward: true }).catch((error: unknown) => {
    if (!(error instanceof ServerError || error instanceof Refusal)) throw error;
  });
}

/** Outside a cutover. */
export async function copySequences(
  migration: Connected & Using<"record" | "features" | "isClone">,
  options?: { onlyOnward: boolean },
): Promise<void> {
  const { tables, ancestors, excluded } = await chooseTables(migration.source, migration.record);
  const derived = await migration.features.transforms.read(migration.target);
  const copier = await copierFor(migration, { moved: [...tables, ...ancestors], excluded, derived });
  await copier.copy(options);
}

/** Set before the freeze, so that inside it only those which have moved are set again. */
export async function carryingSequences(migration: Migration, tables: Tables): Promise<Participant> {
  const { record, isClone, emit } = migration;
  const { moved, excluded, derived } = tables;
  const sequences = await copierFor(migration, tables);
  const filled = derived.map(({ into }) => into);
  let values: SequenceState[] = [];
  return {
    // A sequence that only the target has is no reason to refuse a way back.
    check: async () =>
      isClone || record.back
        ? []
        : checkSequences(migration, {
            moved,
            excluded,
            filled,
            filter: record.selection.tables,
            inFile: false,
            begun: true,
          }),
    async ready() {
      const { unmatched } = sequences;
      if (unmatched.length > 0)
        emit({
          type: "warning",
          code: "sequences",
          message: say`The ${TARGET} has no sequence for ${listed(unmatched)}, so none is set.`,
        });
      migration.step("downtime.carry");
      await sequences.copy();
    },
    look: async () => void (values = await sequences.read()),
    prove: () => Promise.resolve(migration.meanwhile(sequences.write(values))),
    /** Nothing stops nextval, so they are read once more. */
    async sealed() {
      const last = await sequences.read();
      return () => sequences.write(last, { onlyOnward: true });
    },
  };
}
