import { dropCell, hasCell, liftFreeze, peekFreeze, readFreeze, seal } from "../../freeze/freeze-state.js";
import { reopen } from "../../migration/freeze.js";
import { withSide } from "../../migration/opening/connect.js";
import type { Connection } from "../../postgres/connect/connection.js";
import type { Side } from "../../postgres/connect/sqlstate.js";
import { tryLockRunner } from "../../state/runner-lock.js";
import { type Member, readStanding, type Roster, visit } from "./members.js";

/**
 * No other database's freeze is lifted while the leader's stands, since the leader could then still seal them all. Returns false if
 * it has, and this one is then sealed too.
 */
export async function liftLeader(leader: Member, side: Side, follower: Connection, deadline: number): Promise<boolean> {
  const lift = async (database: Connection): Promise<boolean> =>
    !(await readStanding(database)).notes || liftFreeze(database);
  return (await withSide(leader.invocation, side, lift, { beside: true })) || (await seal(follower, deadline)) === null;
}

/**
 * After a kill or a failure: has all the databases stand as their leader does, which is sealed, frozen or neither. A command that is
 * at work is left to it.
 */
export async function level(
  { group, members }: Pick<Roster, "group" | "members">,
  side: Side = "source",
): Promise<void> {
  const [leader, ...followers] = members as [Member, ...Member[]];
  const isSealed = await withSide(leader.invocation, side, async (first) => {
    if (!(await readStanding(first)).notes || !(await tryLockRunner(first))) return false;
    const { sealedAt, sealedFreeze, deadline, frozen } = await readFreeze(first);
    const isUndecided = await hasCell(first, group);
    if (sealedAt !== null) {
      const join = async (other: Connection): Promise<unknown> =>
        (await readStanding(other)).notes && seal(other, sealedFreeze ?? 0);
      if (isUndecided) await visit(followers, side, join);
    } else {
      const deadlines = await visit(
        followers,
        side,
        async (other) => (await readStanding(other)).freeze?.deadline ?? 0,
      );
      const isLevel = deadlines.every((each) => each === deadline || (each === 0 && !frozen));
      if (isLevel && !isUndecided) return false;
      const lift = async (other: Connection): Promise<unknown> =>
        (await readStanding(other)).notes && liftFreeze(other);
      await liftFreeze(first);
      await visit(followers, side, lift);
      await reopen({ ...leader.invocation, peers: undefined }, first);
    }
    if (isUndecided) await dropCell(first, group);
    return (await peekFreeze(first)).sealedAt !== null;
  });
  // A rollback freezes and seals the target in the same way.
  if (isSealed && side === "source") await level({ group, members }, "target");
}
