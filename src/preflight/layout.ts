import type { Chosen } from "../catalog/selection.js";
import { readTwins } from "../catalog/target.js";
import type { Connection } from "../postgres/connect/connection.js";
import type { Connected } from "../postgres/connect/workers.js";
import type { Finding } from "../report/finding.js";
import type { Selection } from "../state/record.js";
import { oidsOf, type Relation } from "../state/tables.js";
import { readCrossingKeys } from "../verify/crossing-keys.js";
import { checkCrossingKeys } from "./crossing-keys.js";
import { afterSchemaFile } from "./schema-file.js";
import { checkSequences } from "./sequences.js";

/** What shows only in the target's definitions, as they will be. */
export async function checkLayout(
  { servers, source, target }: Connected,
  { tables, ancestors, excluded }: Chosen,
  { schema, tables: filter }: Selection,
  { filled, schemaMade, begun }: { filled: Relation[]; schemaMade: boolean; begun: boolean },
): Promise<Finding[]> {
  const file = typeof schema === "object" && !schemaMade ? schema.file : undefined;
  const layout = { moved: [...tables, ...ancestors], excluded, filled, filter, begun, inFile: file !== undefined };
  if (schema === "clone") {
    // Its definitions will be the source's, without those of the tables that stay.
    const keys = (await readCrossingKeys(source, oidsOf(tables))).filter(({ outside, parent }) => outside === parent);
    return [...(await checkSequences({ source, target: source }, layout)), ...(await checkCrossingKeys(target, keys))];
  }
  const look = async (defined: Connection): Promise<Finding[]> => {
    const find = await readTwins(defined);
    const keys = await readCrossingKeys(defined, oidsOf([...tables, ...filled].flatMap((table) => find(table) ?? [])));
    return [
      ...(await checkSequences({ source, target: defined }, layout)),
      ...(await checkCrossingKeys(defined, keys)),
    ];
  };
  return file === undefined ? look(target) : afterSchemaFile(servers.target, file, "The sequences", look);
}
