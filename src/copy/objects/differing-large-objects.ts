import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { givingWay, type Servers, type Sides } from "../../postgres/connect/workers.js";
import { HOME } from "../../postgres/sql/home.js";
import { importing, type Snapshot } from "../../postgres/wal/snapshot.js";
import type { Ownership } from "../definitions/ownership.js";

/** A large object may be far larger than any one value, so it is read in pieces of this size. */
export const PIECE = 1 << 20;
const BATCH = 200;

/** Of the large object `object.oid`. Most fit in one piece, and are spared the recursion. */
export const CHECKSUM = `(
  select case when length(first) < ${PIECE} then sha256(first) else (
    with recursive chain (number, length, sum) as (
      select 1::int8, ${PIECE}, sha256(first)
      union all
      select number + 1, length(piece), sha256(sum || piece)
      from (select * from chain where length = ${PIECE}) chain,
      lateral (select lo_get(object.oid, number * ${PIECE}, ${PIECE}) as piece offset 0) next
    )
    select sum from chain order by number desc limit 1) end
  from (select lo_get(object.oid, 0, ${PIECE}) as first offset 0) start)`;

/** Large objects are watched in a fixed number of groups, so that one write does not have them all compared again. */
export const BUCKETS = 256;

export function bucketOf(oid: string): string {
  return `(${oid}::int8 % ${BUCKETS})::int`;
}

export interface LargeObject {
  oid: number;
  checksum: string;
  /** The SQL that gives it its owner, grants and comment, as the other side is to have them. */
  definition: string;
  /** The same as this side has them. Only the rollback reads it. */
  own: string | null;
}

export interface LargeObjectDifference {
  oid: number;
  onSource: LargeObject | undefined;
  onTarget: LargeObject | undefined;
}

/** Walks both sides in the order of their ids, and yields each batch's differences; with `buckets`, only of those. */
export async function* differingLargeObjects(
  { source, target }: Sides,
  access: Ownership,
  buckets?: number[],
): AsyncGenerator<LargeObjectDifference[]> {
  const withOwn = access.forward !== undefined;
  const others = new Set(access.othersObjects);
  for (let after = 0; ;) {
    const [ours, theirs] = await Promise.all([
      readBatch(source, { after, buckets }, access, withOwn),
      readBatch(
        target,
        { after, buckets, onlyOurs: access.amongOthers },
        access.forward ?? { grants: access.grants },
        withOwn,
      ),
    ]);
    if (ours.size === 0 && theirs.size === 0) return;
    const end = Math.min(
      ...[ours, theirs].map((batch) => (batch.size === BATCH ? Math.max(...batch.keys()) : 2 ** 32 - 1)),
    );
    const differing = [...new Set([...ours.keys(), ...theirs.keys()])]
      .filter((oid) => oid <= end && (theirs.has(oid) || !others.has(oid)))
      .flatMap((oid) => {
        const [found, onTarget] = [ours.get(oid), theirs.get(oid)];
        // In a rollback, rights that are still as the move made them stay as the old source has them.
        const same = access.forward
          ? found?.own === onTarget?.definition || found?.definition === onTarget?.own
          : found?.definition === onTarget?.definition;
        if (same && found?.checksum === onTarget?.checksum) return [];
        const onSource = same && found && onTarget?.own ? { ...found, definition: onTarget.own } : found;
        return { oid, onSource, onTarget };
      });
    if (differing.length > 0) yield differing;
    after = end;
  }
}

/** The first few that differ between two snapshots. */
export function firstDifferingObjects(
  servers: Servers,
  snapshots: Record<Side, Snapshot>,
  access: Ownership,
): Promise<number[]> {
  return givingWay(servers, { purpose: "verify", name: "compare the large objects" }, async (sides) => {
    for (const side of ["source", "target"] as const) await sides[side].run(importing(snapshots[side].name));
    let oids: number[] = [];
    for await (const differing of differingLargeObjects(sides, access)) {
      oids = differing.slice(0, 20).map(({ oid }) => oid);
      break;
    }
    await Promise.all([sides.source.run("rollback"), sides.target.run("rollback")]);
    return oids;
  });
}

async function readBatch(
  connection: Connection,
  { after, buckets, onlyOurs }: { after: number; buckets: number[] | undefined; onlyOurs?: boolean },
  { owners = {}, grants }: Ownership,
  withOwn: boolean,
): Promise<Map<number, LargeObject>> {
  const mapped = (role: string): string => `coalesce($2::jsonb ->> pg_get_userbyid(${role}), pg_get_userbyid(${role}))`;
  const own = withOwn
    ? definitionOf((role) => `pg_get_userbyid(${role})`, "pg_get_userbyid(lomowner)", "true")
    : "null";
  const objects = await connection.rows<LargeObject>(
    `select object.oid,
            encode(${CHECKSUM}, 'hex') as checksum,
            ${definitionOf(mapped, `coalesce($3::text, ${mapped("lomowner")})`, "$4")} as definition,
            ${own} as own
     from (select * from pg_largeobject_metadata 
           where oid > $1 and coalesce(${bucketOf("oid")} = any ($5), true)
             ${onlyOurs ? `and oid in (select oid from ${HOME}.large_objects)` : ""} order by oid limit ${BATCH}) object`,
    [
      after,
      typeof owners === "object" ? owners : {},
      typeof owners === "string" ? owners : null,
      grants !== "drop",
      buckets,
    ],
  );
  return new Map(objects.map((object) => [object.oid, object]));
}

function definitionOf(nameOf: (role: string) => string, owner: string, withGrants: string): string {
  return `
    format('alter large object %s owner to %s; comment on large object %1$s is %3$L; %4$s',
           object.oid, quote_ident(${owner}), obj_description(object.oid, 'pg_largeobject'),
           (select string_agg(distinct format('grant %s on large object %s to %s%s;', privilege_type, object.oid,
                              case grantee when 0 then 'public' else quote_ident(${nameOf("grantee")}) end,
                              case when is_grantable then ' with grant option' end) collate "C", '')
            from aclexplode(lomacl) where ${withGrants} and grantee <> lomowner and ${nameOf("grantee")} <> ${owner}))`;
}
