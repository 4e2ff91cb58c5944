import { listed } from "../../plan/quantities.js";
import { blocker, warning } from "../../report/finding.js";
import { either, say, SOURCE, TARGET } from "../../words.js";
import { always, type Kind } from "../kind.js";

const FUNCTIONS = [
  "txid_current",
  "txid_current_if_assigned",
  "txid_current_snapshot",
  "pg_current_xact_id",
  "pg_current_xact_id_if_assigned",
  "pg_current_snapshot",
];
const NEXT_ID = "select pg_snapshot_xmax(pg_current_snapshot())::text::int8";

/** Each server counts its own transactions. */
export const TRANSACTION_IDS: Kind = {
  applies: always,
  async find(scene) {
    const [columns, callers, ours, theirs] = await Promise.all([
      scene.source.values<string>(`
        with recursive holding (type) as (
          select unnest('{xid8, pg_snapshot, txid_snapshot}'::regtype[]::oid[])
          union select oid from holding, pg_type where type in (typbasetype, typelem)
        )
        select format('%s.%I', c.oid::regclass, attname) from pg_attribute join pg_class c on c.oid = attrelid
        where attrelid >= 16384 and atttypid = any (array(table holding)) and relkind in ('r', 'p') and not relispartition and ${scene.moves()}
        order by 1`),
      scene.callers(FUNCTIONS),
      scene.source.value<number>(NEXT_ID),
      scene.target.value<number>(NEXT_ID),
    ]);
    const stores =
      columns.length > 0 ||
      callers.some(({ name, isRoutine, text }) =>
        isRoutine ? /\b(new \.|insert\s)/i.test(text) : !name.startsWith("view "),
      );
    const others = callers.filter(
      ({ name }) => !columns.includes(name.replace(/^default value for column (.*) of table (.*)/, "$2.$1")),
    );
    const names = [...columns, ...others.map(({ name }) => name)];
    if (names.length === 0 || theirs >= ours) return [];
    const readers = "start each such reader from a position of the new server's, after the switch";
    const reset = `stop the target cleanly, and run pg_resetwal --epoch=${Math.floor(ours / 2 ** 32) + 2} on its data directory`;
    return [
      (stores ? blocker : warning)(
        "stored-transaction-ids",
        say`Transaction ids will go backwards, since the ${TARGET}'s are lower than the ${SOURCE}'s. So whatever reads rows in their order will see no new ones. They are used by ${listed(names, 10)}.`,
        either(
          `To put the target's ids ahead, ${reset}; its standbys must then be made anew. Otherwise, ${readers}.`,
          `If their order matters, ${readers}.`,
        ),
      ),
    ];
  },
};
