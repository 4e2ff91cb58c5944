import { neededIdentity } from "../../catalog/identity.js";
import { type CatalogTable, readCatalogTables } from "../../catalog/relations.js";
import { giveIdentities, restoreIdentities, withNeededIdentities } from "../../catalog/replica-identities.js";
import { choose, matches } from "../../catalog/selection.js";
import { addToPublication, createPublication, dropPublication } from "../../changes/publication.js";
import { refusal, UsageError } from "../../errors.js";
import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { identifier } from "../../postgres/sql/identifiers.js";
import { isStandby } from "../../postgres/wal/timeline.js";
import { blocker, type Finding, requireNoBlockers, those } from "../../report/finding.js";
import { readMigrationTraces, readStreamNotes, writeStreamNotes } from "../../state/stream-notes.js";
import { listedTables, oidsOf } from "../../state/tables.js";
import type { StreamRequest } from "./request.js";

const labels = (tables: { label: string }[]): string => listedTables(tables, 10);

/** The tables that the patterns name, or all of them, as far as their changes are in the log. */
export async function chooseStreamed(source: Connection, { tables, emit }: StreamRequest): Promise<CatalogTable[]> {
  const all = await readCatalogTables(source);
  const idle = tables.filter((pattern) => !all.some((table) => matches(pattern, table)));
  if (idle.length > 0)
    throw new UsageError(
      "usage",
      `--table ${listed(idle)} matches no table.`,
      "Write it as orders, public.orders or 'public.order*'. Case matters.",
    );
  const chosen = choose(all, { include: tables, exclude: [] }).tables;
  const unlogged = chosen.filter(({ logged }) => !logged);
  if (unlogged.length > 0)
    emit({
      type: "warning",
      code: "not-streamed",
      message: `No slot has the changes of an unlogged table: ${labels(unlogged)}.`,
    });
  return chosen.filter(({ logged }) => logged);
}

/** Makes the slot's publication, and returns its tables. One with no replica identity first gets one. */
export async function publish(source: Connection, version: number, request: StreamRequest): Promise<CatalogTable[]> {
  const { slot, wait, emit } = request;
  if (await source.value<boolean>("select exists (select from pg_publication where pubname = $1)", [slot]))
    throw refusal(
      "publication",
      `The source already has a publication named ${slot}, which rcdml stream did not make.`,
      `Choose another --slot, or use it as it is with: --option publication_names=${slot}`,
    );
  const tables = await chooseStreamed(source, request);
  requireNoBlockers(await checkPublishable(source, tables, version));

  // An identity that a migration or another stream gave is noted here too, so that whichever ends last puts it back.
  const givers = [...(await readMigrationTraces(source)), ...(await readStreamNotes(source))];
  const oids = new Set(oidsOf(tables));
  const shared = givers.flatMap((notes) => notes.identities).filter(({ oid }) => oids.has(oid));
  await source.transaction(async () => {
    await createPublication(source, slot, version);
    await source.run(writeStreamNotes({ stream: slot, identities: withNeededIdentities(shared, tables) }));
  });
  await giveIdentities(source, tables, wait.transactions);
  const parents = followedParents(await readCatalogTables(source), request.tables);
  await addToPublication(source, slot, [...tables, ...parents], { slotExists: false, patience: wait.transactions });

  const altered = tables.filter(neededIdentity);
  if (altered.length > 0)
    emit({
      type: "warning",
      code: "identity-given",
      message: `These had no replica identity, and have one until --drop-slot, so that their updates go on working: ${labels(altered)}.`,
    });
  return tables;
}

/** Undoes `publish`, or as much of it as was done. Returns whether there was anything. */
export async function unpublish(source: Connection, { slot, wait, emit }: StreamRequest): Promise<boolean> {
  const streams = await readStreamNotes(source);
  const notes = streams.find(({ stream }) => stream === slot);
  // A standby's publications are its primary's.
  if (!notes || (await isStandby(source))) return false;
  // It holds the notes, so it goes last. Until then it must not need the identities.
  await source.run(`alter publication ${identifier(slot)} set (publish = '')`);
  const needed = await source.rows<{ oid: number; label: string }>(
    `select distinct c.oid, c.oid::regclass::text as label
     from pg_publication p, pg_get_publication_tables(pubname::text) member,
          lateral (select member.relid union select relid from pg_partition_tree(member.relid)) part (oid)
     join pg_class c on c.oid = part.oid
     where (pubupdate or pubdelete) and c.oid = any ($1) and pubname <> all ($2)`,
    [oidsOf(notes.identities), streams.map(({ stream }) => stream)],
  );
  const free = notes.identities.filter((identity) => !needed.some(({ oid }) => oid === identity.oid));
  await restoreIdentities(source, free, wait.transactions, slot);
  await dropPublication(source, slot, wait.transactions);
  if (needed.length > 0)
    emit({
      type: "warning",
      code: "identity-given",
      message: `These keep the replica identity that they were given, since another publication needs it: ${labels(needed)}.`,
    });
  return true;
}

async function checkPublishable(source: Connection, tables: CatalogTable[], version: number): Promise<Finding[]> {
  const facts = await source.rows<{ oid: number; owned: boolean; listed: boolean }>(
    `select oid, pg_has_role(relowner, 'usage') as owned,
            exists (select from pg_publication_rel r join pg_publication p on p.oid = prpubid
                    where prrelid = c.oid and (pubupdate or pubdelete) and to_jsonb(r) ->> 'prattrs' is not null) as listed
     from pg_class c where oid = any ($1)`,
    [oidsOf(tables)],
  );
  const byOid = new Map(facts.map((fact) => [fact.oid, fact]));
  const foreign = tables.filter(({ oid }) => !byOid.get(oid)?.owned);
  const fragile = tables.filter((table) => {
    const becomesFull = neededIdentity(table)?.kind === "f";
    const virtual = version >= 18_00_00 && table.columns.some(({ virtual }) => virtual);
    return (becomesFull && byOid.get(table.oid)?.listed) || (virtual && (becomesFull || table.identity.kind === "f"));
  });
  return those(
    foreign.length > 0 &&
      blocker(
        "privilege",
        `Only its owner may publish ${labels(foreign)}.`,
        "Connect as the owner, or name other tables with --table.",
      ),
    fragile.length > 0 &&
      blocker(
        "replica-identity",
        `Publishing ${labels(fragile)} would make its updates fail: a full replica identity does not go with a virtual column, or with another publication's column list.`,
        "Give it a primary key and the default replica identity, or name other tables with --table.",
      ),
  );
}

/**
 * A published parent brings its later partitions along. But a partition with no replica identity would then refuse the
 * application's updates, and only a primary key on the parent rules that out.
 */
function followedParents(all: CatalogTable[], patterns: string[]): CatalogTable[] {
  return all.filter(
    (table) =>
      table.kind === "partitioned" &&
      (patterns.length === 0 || patterns.some((pattern) => matches(pattern, table))) &&
      !neededIdentity({ ...table, identity: { kind: "d", index: null } }),
  );
}
