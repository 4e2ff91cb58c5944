import type { Using } from "../../migration/migration.js";
import type { Servers } from "../../postgres/connect/workers.js";
import type { Route } from "../../state/record.js";

/** What a switch needs of a migration. */
export type Switching = Using<"plan" | "emit" | "stored"> & { servers: Pick<Servers, "target"> };

/** Where each PgBouncer is to point. In a rollback, that is where it pointed before. */
export function routesToTarget({ stored, servers, plan }: Switching): Route[] {
  const { hostaddr, host, port, dbname } = servers.target.address;
  const former = [stored?.route ?? []].flat();
  return (plan.switch.pgbouncer ?? []).map((given, index) => {
    if (!stored?.back) return { host: given.host ?? hostaddr ?? host, port: given.port ?? port, dbname };
    // The plan may list them in another order by now, and several may share a file.
    const byFile = [former[index], ...former].find((each) => each && "file" in each && each.file === given.file);
    const route = byFile ?? former[index] ?? former[0];
    return route
      ? { host: route.host, port: route.port, dbname: route.dbname }
      : { host: hostaddr ?? host, port, dbname };
  });
}
