import { tableList } from "../../changes/wal2json-options.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { chooseStreamed } from "./publication.js";
import type { StreamRequest } from "./request.js";

/** The plugin was given a list of tables, and that has grown. The slot has to be read again from the last line written. */
export class NewPartition extends Error {}

/** Partitions that are newer than the publication, and are not in it though another of their table's is. */
const LEFT_OUT = `
  with published as (
    select c.oid from pg_publication_tables join pg_namespace n on nspname = schemaname
    join pg_class c on (relnamespace, relname) = (n.oid, tablename) where pubname = $1
  )
  select oid::regclass::text from pg_class
  where relispartition and relkind = 'r' and relpersistence = 'p' and oid > (select oid from pg_publication where pubname = $1)
    and oid not in (table published) and pg_partition_root(oid) in (select pg_partition_root(oid) from published)`;

const TOKEN = "select concat(count(*), '/', sum(xmin::text::int8)) from pg_inherits";

/** Returns what to call before lines are written, if partitions could otherwise be passed over in silence. */
export async function watchPartitions(
  source: Connection,
  plugin: string,
  request: StreamRequest,
): Promise<(() => Promise<void>) | undefined> {
  const { slot, tables, options, emit } = request;
  const byList = plugin === "wal2json" && tables.length > 0;
  const own = plugin === "pgoutput" && !("publication_names" in options);
  if (!(byList || own) || !(await source.value<boolean>("select exists (select from pg_partitioned_table)")))
    return undefined;

  const chosen = async (): Promise<string> =>
    tableList(await chooseStreamed(source, { ...request, emit: () => undefined }));
  const said = new Set<string>();
  const warn = async (): Promise<void> => {
    const names = (await source.values<string>(LEFT_OUT, [slot])).filter((name) => !said.has(name) && said.add(name));
    if (names.length === 0) return;
    emit({
      type: "warning",
      code: "not-streamed",
      message:
        `The stream has no changes of the newer partition ${listed(names, 10)}. For each, on the source: ` +
        `alter table … replica identity full; alter publication ${identifier(slot)} add table …`,
    });
  };

  let token = await source.value<string>(TOKEN);
  const atStart = byList ? await chosen() : await warn();
  return async () => {
    const before = token;
    if ((token = await source.value<string>(TOKEN)) === before) return;
    if (own) await warn();
    else if ((await chosen()) !== atStart) throw new NewPartition();
  };
}
