import { divertChanges } from "../../apply/awaiting-repair.js";
import { mergePass } from "../../apply/pass.js";
import { readTargetPins } from "../../apply/pins.js";
import { pairTables } from "../../catalog/target.js";
import { asDumped } from "../../copy/definitions/event-triggers.js";
import { hasCron } from "../../copy/objects/cron.js";
import { readViews, refreshViews } from "../../copy/objects/materialized-views.js";
import { isDefinition } from "../../copy/queue/queue-plan.js";
import { ConnectionLost, Failure } from "../../errors.js";
import type { Step } from "../../events.js";
import { hasNotedWrite } from "../../freeze/target-guard.js";
import type { Command } from "../../migration/migration.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Server } from "../../postgres/connect/server.js";
import { HOME } from "../../postgres/sql/home.js";
import { readUnevenPieces } from "../../state/pieces.js";
import { type MigrationRecord, needsRepair } from "../../state/record.js";
import { listedTables, readStoredTables } from "../../state/tables.js";
import { readTasks } from "../../state/tasks.js";
import { say, sentence, type Text } from "../../words.js";
import { mergeWhatFits } from "./merge.js";
import { setPastColumns } from "./sequences.js";

/** Does for the target as much of a cutover's work as needs no source. Returns what the target may lack, in sentences. */
export async function salvage(
  { emit, features }: Command,
  server: Server,
  target: Connection,
  record: MigrationRecord,
): Promise<{ merged: number; missing: Text[] }> {
  const missing: Text[] = [];
  /** The application is waiting for a database, so a step that fails is only something more that it lacks. */
  const attempt = async <Result>(
    step: Step,
    lack: string,
    work: () => Promise<Result>,
  ): Promise<Result | undefined> => {
    emit({ type: "step", step });
    return work().catch((error: unknown) => {
      if (!(error instanceof Failure) || error instanceof ConnectionLost) throw error;
      missing.push(say`${lack} ${error.problem}`);
      return undefined;
    });
  };
  const tables = await readStoredTables(target);
  const isProved = record.downtime?.carried === true;

  // Once the guard is open, the application may have written newer rows than any that are staged.
  const merged = (await hasNotedWrite(target).catch(() => false))
    ? undefined
    : await attempt("merge.apply", "The last changes that had arrived could not be merged.", async () => {
        const pairs = await pairTables(target, tables);
        const { changes, problem } = await mergeWhatFits(target, async (upTo) => {
          if (record.awaitsRepair) await divertChanges(target, pairs, upTo);
          return mergePass(target, pairs, { upTo, readDerived: () => features.transforms.read(target) });
        });
        if (problem) missing.push(problem);
        return { changes };
      });
  const unknown = await attempt("lost-source.sequences", "Not every sequence could be set.", () =>
    setPastColumns(target),
  );
  await attempt("downtime.views", "Not every materialized view could be refreshed.", async () => {
    const pins = await readTargetPins(target);
    const views = (await readViews(target)).filter(
      ({ populated }) => !populated || record.selection.schema === "clone",
    );
    await refreshViews(server, views, record.selection.session, pins, (error) => missing.push(sentence(error.problem)));
  });
  await attempt("lost-source.triggers", "Not every event trigger could be enabled.", async () => {
    const made = (await readTasks(target)).filter(isDefinition).map(({ work }) => work);
    for (const sql of made.filter(({ kind }) => kind === "EVENT TRIGGER").map(asDumped)) await target.run(sql);
  });

  const mergedAt = await target.value<number | null>(
    `select (extract(epoch from merged_at) * 1000)::int8 from ${HOME}.migration`,
  );
  const uneven = new Set((await readUnevenPieces(target)).map(({ relation }) => relation));
  const unlogged = tables.filter(({ logged }) => !logged);
  const hasObjects = await target.value<boolean>("select exists (select from pg_largeobject_metadata)");
  const lacks = [
    isProved
      ? "Nothing, if the source was sealed or lost inside the last freeze. Otherwise, what was written since that."
      : `Rows: what the source committed after it was last read.${mergedAt === null ? "" : ` All from before ${new Date(mergedAt).toJSON()} is here.`}`,
    uneven.size > 0 &&
      `The last merge was cut short while it was far behind. So some transactions are here only in part, in: ${listedTables(
        tables.filter(({ oid }) => uneven.has(oid)),
        Infinity,
      )}. Foreign keys from and to these tables may not hold.`,
    (record.awaitsRepair || needsRepair(record)) && "Some rows were known to differ, and had not been repaired.",
    !isProved &&
      "Sequences: each is as far as at the end of the copy, or at the last minute of a --follow, and past the values in its columns. It may give out again a later value that no row here has.",
    unknown?.length &&
      !isProved &&
      `No column of numbers tells how far these sequences have got since, so move them on by hand: ${listed(unknown, Infinity)}.`,
    !isProved &&
      unlogged.length > 0 &&
      `These unlogged tables are empty or out of date: ${listedTables(unlogged, Infinity)}.`,
    !isProved && hasObjects && "Large objects are as they were at the copy.",
    !isProved && "Schema changes that had not been followed, and rows in extensions' tables.",
    (await hasCron(target)) && "pg_cron's jobs have not moved.",
  ];
  return { merged: merged?.changes ?? 0, missing: [...lacks.filter((lack) => typeof lack === "string"), ...missing] };
}
