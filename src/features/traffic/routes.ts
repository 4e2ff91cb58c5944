import type { Using } from "../../migration/migration.js";
import type { Servers } from "../../postgres/connect/workers.js";
import type { Route } from "../../state/record.js";

import type { Plan, PoolerPlan } from "../../plan/plan.js";
import { PoolerFile } from "./pooler-file.js";

/** What a switch needs of a migration. */
export type Switching = Using<"plan" | "emit" | "stored"> & { servers: Pick<Servers, "target"> };

/** With `databases`, `*` stands for an entry in each one's name. An entry keeps the database that it leads to. */
export function poolersOfServer(
  { switch: { pgbouncer }, databases }: Plan,
  moving: string[],
  tableless: string[],
  { anyStays }: { anyStays: boolean },
): PoolerPlan[] | undefined {
  const movesFallback = databases?.include.length === 0 && databases.exclude.length === 0 && !anyStays;
  const names = movesFallback ? moving : [...moving, ...tableless];
  const dbnameOf = ({ file, database }: PoolerPlan): string => {
    try {
      return new PoolerFile(file, database).route().dbname;
    } catch {
      // The check names what is wrong with the file.
      return database;
    }
  };
  return pgbouncer
    ?.flatMap((given) =>
      given.database === "*" ? names.map((database) => ({ ...given, database, movesFallback })) : given,
    )
    .map((entry) => ({ ...entry, dbname: dbnameOf(entry) }));
}

/** Where each PgBouncer is to point. In a rollback, that is where it pointed before. */
export function routesToTarget({ stored, servers, plan }: Switching): Route[] {
  const { hostaddr, host, port } = servers.target.address;
  const former = [stored?.route ?? []].flat();
  return (plan.switch.pgbouncer ?? []).map((given, index) => {
    const dbname = given.dbname ?? servers.target.address.dbname;
    if (!stored?.back) return { host: given.host ?? hostaddr ?? host, port: given.port ?? port, dbname };
    // The plan may list them in another order by now, and several may share a file.
    const byFile = [former[index], ...former].find((each) => each && "file" in each && each.file === given.file);
    const route = byFile ?? former[index] ?? former[0];
    return route
      ? { host: route.host, port: route.port, dbname: given.dbname ?? route.dbname }
      : { host: hostaddr ?? host, port, dbname };
  });
}
