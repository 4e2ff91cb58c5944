import type { Invocation } from "../../migration/migration.js";
import { counted, listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { CONNECTIONS_BESIDE_JOBS, readRoom } from "../../postgres/connect/room.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { blocker, type Finding, those, warning } from "../../report/finding.js";
import { rcdml, say } from "../../words.js";
import { inLobby, type Roster } from "./members.js";

/** What no database can tell alone: that each has a target, and that the servers have room for all at once. */
export async function checkServers(invocation: Invocation, { members, tableless }: Roster): Promise<Finding[]> {
  const names = [...members, ...tableless].map(({ database }) => database);
  const lacking = await inLobby(invocation, "target", (target) =>
    target.values<string>("select unnest($1::text[]) except select datname from pg_database order by 1", [names]),
  );
  const replicated = { source: true, target: invocation.plan.rollback === true };
  const findings = those(
    lacking.length > 0 &&
      blocker(
        "no-database",
        `The target's server has no database ${listed(lacking, 20)}.`,
        say`Run: ${rcdml("prepare")}`,
      ),
  );
  for (const side of ["source", "target"] as const)
    findings.push(
      ...(await inLobby(invocation, side, (server) =>
        checkRoom(
          server,
          members.map(({ database }) => database),
          replicated[side],
        ),
      )),
    );
  return findings;
}

/** Each database has a slot and its sender. One more gives a snapshot its position, or is the cell of the seal. */
async function checkRoom(server: Connection, databases: string[], isReplicated: boolean): Promise<Finding[]> {
  const { slots, senders } = await server.row<Record<"slots" | "senders", number>>(
    `select count(*) filter (where slot_name !~ '^rcdml_' or database <> all ($1)) as slots,
            (select count(*) from pg_stat_replication where application_name not like 'rcdml %') as senders
     from pg_replication_slots`,
    [databases],
  );
  const { side } = server;
  const all = counted(databases.length, "database");
  const findings: Finding[] = [];
  for (const [setting, used] of isReplicated
    ? Object.entries({ max_replication_slots: slots, max_wal_senders: senders })
    : []) {
    const [limit, needed] = [
      await server.value<number>("select current_setting($1)::int", [setting]),
      used + databases.length + 1,
    ];
    if (limit < needed)
      findings.push(
        blocker(
          "slot-limit",
          `The ${side}'s ${setting} is ${limit}, and with ${all} it must be ${needed}.`,
          `On the ${side}: alter system set ${setting} = ${needed}; then restart it.`,
        ),
      );
  }
  const { unused, limit } = await readRoom(server, { planning: true });
  const needed = databases.length * CONNECTIONS_BESIDE_JOBS;
  return those(
    ...findings,
    unused < needed + 1 &&
      blocker(
        "connection-limit",
        `The ${side} has ${unused} connections to spare under ${limit}, and ${all} need ${needed + 1}.`,
        "Raise that limit, or move fewer databases at a time.",
      ),
  );
}

export function warnOfLate({ late }: Roster, side: Side): Finding[] {
  const names = listed(late[side], 20);
  const fix =
    "Move each by itself, with its own addresses and a plan without databases. If it had begun, abort that first.";
  if (late[side].length === 0) return [];
  return side === "source"
    ? [warning("left-out", `These databases were not frozen with the others, and are not moved: ${names}.`, fix)]
    : [
        warning(
          "rollback-partial",
          `A rollback does not bring back these databases, which hold rows only on the target: ${names}.`,
          fix,
        ),
      ];
}
