import { describeDrift, type Drift, findDrift } from "../catalog/drift.js";
import { chooseTables, readSourceCatalogNow } from "../catalog/source.js";
import { RENEW_SLOT, slotDamage } from "../changes/slot-health.js";
import { isAcceptable } from "../codes.js";
import { refusal } from "../errors.js";
import { readSlot } from "../postgres/wal/slots.js";
import { beginDiskEstimate, checkWalLimit, type DiskEstimate } from "../preflight/disk.js";
import { preflight, type Progress } from "../preflight/preflight.js";
import { afterSchemaFile } from "../preflight/schema-file.js";
import { type SchemaOnTrial, trySchema } from "../preflight/schema-trial.js";
import { blocker, blockersOf, type Finding, those, warning } from "../report/finding.js";
import { isOnlooker } from "../state/onlookers.js";
import { readStagingPosition } from "../state/staging.js";
import { rcdml, say, SOURCE, TARGET } from "../words.js";
import { findChangesOnTrial } from "./compatibility.js";
import type { TenantTable } from "./features.js";
import type { Migration } from "./migration.js";
import { findReplacedServer } from "./opening/replaced-servers.js";
import { findReservationFaults } from "./opening/reserved.js";
import { findAwaitingRepair } from "./syncing/awaiting-repair.js";

const FOLLOWS = "The next command that copies or merges will follow that.";

export const DIFFERS = warning(
  "rows-differ",
  say`The last merge or verify found that the ${TARGET}'s rows differ from the ${SOURCE}'s.`,
  say`The ${SOURCE} is unharmed. To copy only the rows that differ, run: ${rcdml("repair")}`,
);

/** Unless this host `cutsOver`, the switch may well be meant for another. */
export async function check(
  migration: Migration,
  { cutsOver = true, onClassed }: { cutsOver?: boolean; onClassed?: (tables: TenantTable[]) => void } = {},
): Promise<Finding[]> {
  if (migration.hasFinished("go-live")) return [];
  const { features, plan, scope, tenant } = migration;
  const findings = await findObstacles(migration, { ofSchema: !tenant });
  if (migration.stage.is === "reserved") {
    // Nothing else can be said of a target that is no copy.
    if (findings.length === 0) findings.push(...(await features.adoption.findObstacles(migration)));
    if (findings.length > 0) return findings;
  }
  const classed = await tenant?.check({ counts: onClassed !== undefined });
  if (classed) onClassed?.(classed.tables);
  findings.push(
    ...(classed?.findings ??
      (await preflight(migration, plan, scope, {
        progress: progressOf(migration),
        neighbours: migration.command.peers?.others.map(({ source }) => source.dbname) ?? [],
        tryTransforms: (trial) => features.transforms.try(migration, trial),
      }))),
  );
  for (const feature of features.all) findings.push(...((await feature.check?.(migration, { cutsOver })) ?? []));
  return findings;
}

function progressOf(migration: Migration): Progress {
  const { stored, reading } = migration;
  if (stored?.planned) return "copying";
  if (migration.isAdopting) return "adopting";
  return stored ? "started" : reading.rehearsal ? "rehearsing" : "nothing";
}

/** The command `check` also tries the schema, once nothing else is in the way. A move makes it for good a moment later. And it sizes the disks. */
export async function checkThoroughly(
  migration: Migration,
): Promise<{ findings: Finding[]; disk: DiskEstimate | null; tenant?: TenantTable[] }> {
  if (migration.tenant) {
    let tenant: TenantTable[] = [];
    return { findings: await check(migration, { onClassed: (tables) => (tenant = tables) }), disk: null, tenant };
  }
  const { source, servers, scope, plan } = migration;
  const supported = servers.source.version >= 13_00_00 && !migration.hasFinished("go-live");
  const estimate = supported && !migration.isAdopting ? await beginDiskEstimate(source) : undefined;
  const findings = await check(migration);
  const { schema } = scope.selection;
  const look = (trial: SchemaOnTrial): Promise<Finding[]> => findChangesOnTrial(migration, trial);
  if (
    supported &&
    !migration.stored?.planned &&
    !migration.isAdopting &&
    blockersOf(findings).every(({ code }) => isAcceptable(code))
  ) {
    if (schema === "clone") findings.push(...(await trySchema(migration, scope, look)));
    else if (typeof schema === "object" && !findings.some(({ code }) => code === "untried")) {
      const tried = await afterSchemaFile(servers.target, schema.file, "Its functions", (target) =>
        look({ target, isWhole: true }),
      );
      findings.push(...tried);
    }
  }
  if (!estimate) return { findings, disk: null };
  const disk = await estimate((await chooseTables(source, scope)).tables, plan.jobs);
  return { findings: [...findings, ...checkWalLimit(disk)], disk };
}

/** What has happened since the start and stands in the way: to a server, to the slot, or to the source's schema. */
export async function findObstacles(migration: Migration, { ofSchema = true } = {}): Promise<Finding[]> {
  if (migration.stage.is === "reserved") return findReservationFaults(migration);
  const replaced = await findReplacedServer(migration);
  if (replaced?.level === "blocker" || !migration.hasFinished("replicate") || migration.hasFinished("go-live"))
    return those(replaced);
  const { source, target, record, tenant } = migration;
  const slot = await readSlot(source, record.name);
  const damage = slotDamage(record.name, slot, (await readStagingPosition(target)).lsn);
  const drift = record.planned && !tenant ? describeDrift(await findVisibleDrift(migration)) : undefined;
  return those(
    replaced,
    damage !== undefined && blocker("slot-lost", damage, RENEW_SLOT),
    damage === undefined && findAwaitingRepair(migration),
    drift &&
      (migration.followsSchema
        ? warning("schema-changed", drift.problem, FOLLOWS)
        : blocker("schema-changed", drift.problem, drift.fix)),
    ...((ofSchema && (await tenant?.findObstacles())) || []),
    !isOnlooker(target) && findChangedTransforms(migration),
  );
}

/** A rollback watches only the event triggers that are this role's own, with their functions, and an onlooker has none. */
async function findVisibleDrift({ source, target, record }: Migration): Promise<Drift> {
  const drift = await findDrift(target, await readSourceCatalogNow(source, record));
  if (!record.selection.ownTriggersOnly || !isOnlooker(source)) return drift;
  return { ...drift, definitions: drift.definitions.filter((name) => !/^(event trigger|function) /.test(name)) };
}

function findChangedTransforms(migration: Migration): Finding | undefined {
  if (migration.record.phase !== "bulk-copy" || !migration.features.transforms.haveChanged(migration)) return undefined;
  return blocker(
    "transforms-changed",
    say`The plan's transforms differ from those that the ${TARGET} was built with.`,
    say`Put them back, or build it with these: ${rcdml("bulk-copy", "--reload")}`,
  );
}

export function requireSameTransforms(migration: Migration): void {
  const changed = findChangedTransforms(migration);
  if (changed) throw refusal(changed.code, changed.problem, changed.fix);
}
