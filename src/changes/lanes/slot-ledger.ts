import type { Connection } from "../../postgres/connect/connection.js";
import { STAGING } from "../../postgres/sql/home.js";
import { recordPieces } from "../../state/pieces.js";
import { keyPlaces } from "../direct/keys.js";
import type { Portion } from "../stager.js";
import type { Ledger } from "./spreader.js";

/** Ends the purpose in the name of a connection that stages, if its release leaves out what lanes have merged. */
export const KNOWS_PIECES = "with pieces";

/** An earlier release's `replicate --follow` may be waiting to take the slot over, and would stage the pieces again. */
const TURN = `
  select xmin::text from ${STAGING}.position
  where to_regclass('${STAGING}.pieces') is not null and not exists (
    select from pg_stat_activity
    where datname = current_database() and application_name like 'rcdml staging %' and application_name not like '% ${KNOWS_PIECES} %')`;

/**
 * For a batch that comes straight from the slot, each piece is noted. Whoever starts to read the slot first writes the position's
 * row, and then reads the notes. So it waits for a lane that is at work, and no lane that comes after it finds that row.
 */
export async function slotLedger(target: Connection, reach: Portion["reach"]): Promise<Ledger | undefined> {
  const [turn] = await target.values<string>(TURN);
  if (turn === undefined) return undefined;
  return {
    before: `
      do $$ begin
        perform from ${STAGING}.position where xmin = '${turn}' for share;
        if not found then raise 'another process reads the slot now'; end if;
      end $$`,
    enter: (shares) =>
      recordPieces(
        shares.map(({ table: { pair, pending, history }, chains }) => ({
          ...reach(pair.table.oid),
          keys:
            history && chains
              ? {
                  shape: pending.shapes[0],
                  places: keyPlaces(pair.table),
                  low: history.keyOf(chains[0]),
                  high: history.keyOf(chains.at(-1)),
                }
              : null,
        })),
      ),
  };
}
