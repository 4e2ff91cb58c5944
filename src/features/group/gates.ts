import type { Participant } from "../../cutover/participant.js";
import { refusal } from "../../errors.js";
import { NOW } from "../../freeze/source-schema.js";
import type { Feature, Peers } from "../../migration/features.js";
import type { Migration } from "../../migration/migration.js";

/** Only the leader has hooks and PgBouncer. These stand before, between and after those, so that the others keep step with them. */
function gate(
  name: string,
  part: (meet: (point: string) => Promise<void>, migration: Migration, peers: Peers) => Participant,
): Feature {
  return {
    participant(migration) {
      const { peers } = migration.command;
      return (
        peers && part((point) => peers.meet(`${name} ${point}`, migration.servers.source.signal), migration, peers)
      );
    },
  };
}

export const BEFORE_HOOKS: Feature = {
  ...gate("first", (meet, { source, plan }, peers) => ({
    beforeQuestion: () => meet("question"),
    beforeFreeze: () => meet("ready"),
    async hold() {
      await meet("hold");
      return peers.share("deadline", () => source.value<number>(`select ${NOW} + ${plan.downtime.max}`));
    },
    switch: () => meet("switch"),
  })),
  takeOver: (migration) => Promise.resolve(requireSameGroup(migration)),
};

export const BEFORE_TRAFFIC = gate("second", (meet) => ({ switch: () => meet("switch") }));

export const AFTER_TRAFFIC = gate("third", (meet) => ({
  beforeFreeze: () => meet("ready"),
  hold: () => meet("hold").then(() => undefined),
  switch: () => meet("switch"),
}));

/** Its guard is made for one or the other. */
function requireSameGroup({ notes, command: { peers, scratch } }: Migration): void {
  if (!notes || notes.scratch !== undefined || scratch !== undefined || notes.group?.cell === peers?.group.cell) return;
  throw notes.group
    ? refusal(
        "plan-changed",
        `This database moves together with others, of which ${notes.group.leader} is the first.`,
        "Name the plan that has those databases, with --plan.",
      )
    : refusal(
        "plan-changed",
        "This database is in a migration of its own.",
        "List it in databases.exclude. Or abort that migration, with its own addresses and a plan without databases.",
      );
}
