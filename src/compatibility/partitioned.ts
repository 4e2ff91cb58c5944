import type { Scene } from "./scene.js";

export interface Partitioned {
  oid: number;
  label: string;
  /** The table at the top of its tree. */
  root: string;
}

/** The partitioned tables `c` that meet a condition, and whose rows go straight into the partition of the same name. */
export function readPartitioned(scene: Scene, condition: string): Promise<Partitioned[]> {
  return scene.source.rows<Partitioned>(
    `select c.oid, c.oid::regclass::text as label, top.oid::regclass::text as root
     from pg_partitioned_table join pg_class c on c.oid = partrelid join pg_class top on top.oid = pg_partition_root(c.oid)
     join pg_namespace n on n.oid = top.relnamespace
     where (${condition}) and ${scene.moves()}
       and not array[top.relname::text, nspname || '.' || top.relname, top.oid::regclass::text] && $1
     order by 2`,
    [scene.given.reshaped],
  );
}

export function rerouting({ root }: Partitioned): string {
  return `To have the target place each row itself, add to the plan: transforms: [{ from: ${JSON.stringify(root)}, to: ${JSON.stringify(root)} }]`;
}
