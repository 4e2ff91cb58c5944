import { blocker, warning } from "../../report/finding.js";
import { always, type Kind } from "../kind.js";
import { readPartitioned, rerouting } from "../partitioned.js";

/** An enum's label hashes by its id, and a text by its bytes. */
export const HASH_PARTITIONS: Kind = {
  applies: always,
  async find(scene) {
    const isRecoded = scene.source.encoding !== scene.target.encoding && scene.source.encoding !== "SQL_ASCII";
    const holdsEnum = `
      exists (select from pg_opclass where oid = any (partclass) and opcintype = 'anyenum'::regtype)
      or exists (select from pg_attribute join pg_type t on t.oid = atttypid join pg_enum on enumtypid = typelem
                 where attrelid = c.oid and attnum = any (partattrs))`;
    const byEnum = await readPartitioned(scene, `partstrat = 'h' and (${holdsEnum})`);
    const byText = isRecoded ? await readPartitioned(scene, "partstrat = 'h' and 0 <> any (partcollation)") : [];
    return [
      ...byEnum.map((table) =>
        blocker(
          "partition-bounds",
          `${table.label} is partitioned by the hash of an enum, whose labels get other ids on the target. So its rows belong in other partitions there, and the copy would fail.`,
          rerouting(table),
        ),
      ),
      ...byText.map((table) =>
        warning(
          "partition-bounds",
          `${table.label} is partitioned by the hash of a text. If one is not ASCII, it has other bytes in the target's encoding, and the copy will fail.`,
          rerouting(table),
        ),
      ),
    ];
  },
};
