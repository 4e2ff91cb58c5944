import { adoption } from "../features/adoption/adoption.js";
import { CONSUMERS } from "../features/consumers/consumers.js";
import { SCHEMA_CHANGES } from "../features/ddl/ddl.js";
import { EXTRACTS } from "../features/extract/extract.js";
import { AFTER_TRAFFIC, BEFORE_HOOKS, BEFORE_TRAFFIC } from "../features/group/gates.js";
import { Hooks } from "../features/hooks/hooks.js";
import { PREPARATIONS } from "../features/prepare/prepare.js";
import { READINESS } from "../features/readiness/readiness.js";
import { REHEARSALS } from "../features/rehearsal/leftovers.js";
import { RENAMES } from "../features/rename/rename.js";
import { mendTables } from "../features/repair/mending.js";
import { removeRollback, ROLLBACK } from "../features/rollback/preparation.js";
import { takeStandbySnapshot } from "../features/standby/snapshot.js";
import { STANDBYS } from "../features/standby/standby.js";
import { REPLANNING } from "../features/tenant/replanning.js";
import { clearScratch } from "../features/tenant/scratch.js";
import { TenantMove } from "../features/tenant/tenant.js";
import { TrafficSwitch } from "../features/traffic/traffic.js";
import { TRANSFORMS } from "../features/transforms/transforms.js";
import { Compatibility } from "../migration/compatibility.js";
import type { Feature, Features } from "../migration/features.js";

/** For one command, on one database. */
export function allFeatures(more: Feature[] = []): Features {
  const hooks = new Hooks();
  const adopting = adoption(mendTables);
  const switching = [BEFORE_HOOKS, hooks.leading, BEFORE_TRAFFIC, new TrafficSwitch(), AFTER_TRAFFIC, hooks.trailing];
  return {
    all: [
      adopting,
      new Compatibility(),
      RENAMES,
      READINESS,
      EXTRACTS,
      ROLLBACK,
      ...more,
      ...switching,
      CONSUMERS,
      REHEARSALS,
      PREPARATIONS,
      STANDBYS,
    ],
    tenant: {
      features: [REPLANNING, ROLLBACK, ...switching, REHEARSALS],
      rowsOf: (migration) => new TenantMove(migration),
      remove: clearScratch,
    },
    ddl: SCHEMA_CHANGES,
    transforms: TRANSFORMS,
    extract: EXTRACTS,
    adoption: adopting,
    rollback: { remove: removeRollback },
    consumers: CONSUMERS,
    standby: { snapshot: takeStandbySnapshot },
  };
}
