// A program of its own: see `leaveFollower`.
import { Intake } from "../../changes/intake.js";
import { peekFreeze } from "../../freeze/freeze-state.js";
import { Server } from "../../postgres/connect/server.js";
import { messages } from "../../processes/detached.js";
import { readRecord } from "../../state/record.js";
import type { FollowerBriefing } from "./follower.js";

/** Between two looks at the freeze, in milliseconds. */
const INTERVAL = 100;

async function follow(): Promise<void> {
  const told = messages<FollowerBriefing>();
  const { value: briefing } = await told.next();
  if (!briefing) return;
  const { addresses, wait } = briefing;
  const state = { orphaned: false };
  void told.next().then(() => (state.orphaned = true));

  const servers = {
    source: new Server("source", addresses.source, wait.silence),
    target: new Server("target", addresses.target, wait.silence),
  };
  const [source, record] = await Promise.all([
    servers.source.connect("follower"),
    servers.target.withConnection("follower", readRecord),
  ]);
  if (record?.sourceLife?.started !== servers.source.started) return;
  const close = (error: Error): void => Object.values(servers).forEach((server) => server.close(error));
  const intake = new Intake(servers, record, Promise.resolve(), {
    plan: { jobs: 1, throttle: {} },
    emit: () => undefined,
    close,
  });
  intake.follow();
  await intake.claim();
  process.stdout.write("ready\n");
  for (let over = false; !over; await servers.source.sleep(INTERVAL)) {
    const { orphaned } = state;
    const { frozen, sealedAt } = await peekFreeze(source);
    over = sealedAt !== null || (orphaned && !frozen);
  }
  await intake.stop();
}

process.title = "slot-follower";
// If it fails, the next command reads the slot itself, and says what is wrong.
await follow().catch(() => undefined);
process.exit(0);
