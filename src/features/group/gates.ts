import type { Participant } from "../../cutover/participant.js";
import { refusal } from "../../errors.js";
import { createSourceSchema, NOW } from "../../freeze/source-schema.js";
import { hasSealed } from "../../lifecycle/stage.js";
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
  takeOver: keepInGroup,
};

export const BEFORE_TRAFFIC = gate("second", (meet) => ({ switch: () => meet("switch") }));

export const AFTER_TRAFFIC = gate("third", (meet) => ({
  beforeFreeze: () => meet("ready"),
  hold: () => meet("hold").then(() => undefined),
  switch: () => meet("switch"),
}));

/** Its guard is made for one group, or for none. Before the freeze, one may be aborted by itself, and another may take the lead. */
async function keepInGroup(migration: Migration, { removing }: { removing: boolean }): Promise<void> {
  const { source, notes, facts, command } = migration;
  const { group } = command.peers ?? {};
  if (!notes?.group || notes.group.cell === group?.cell || (hasSealed(facts) && group)) return;
  if (facts.guard === "open" && !hasSealed(facts) && (group ?? removing)) {
    if (group) await createSourceSchema(source, (migration.reading.notes = { ...notes, group }));
    return;
  }
  throw refusal(
    "plan-changed",
    `This database moves together with others, of which ${notes.group.leader} is the first.`,
    "Name the plan that has those databases, with --plan.",
  );
}
