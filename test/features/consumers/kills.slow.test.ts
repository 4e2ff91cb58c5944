import { expect, test } from "vitest";
import { useServers } from "../../support/move.js";
import { SEED } from "../../support/sample.js";
import { ALL_TABLES, Counter, idsOf, raiseAbove, slotsOf, startReader, upTo, useSubscriber } from "./downstream.js";

const moveOf = useServers();
const subscribe = useSubscriber();

const STEPS = [
  ...["downtime.consumers", "downtime.freeze", "go-live.carry", "go-live.prove", "go-live.seal", "go-live.record"],
  ...["wait", "command", "stop", "point", "start", "release", "record"].map((step) => `handover.${step}`),
];

/** `HANDOVERS=all` tries each. Otherwise the seed chooses four. */
const TRIALS = ["source", "target"]
  .flatMap((higher) => STEPS.map((step) => ({ higher, step })))
  .filter((_, index) => process.env.HANDOVERS === "all" || (index + SEED) % 6 === 0)
  .slice(0, process.env.HANDOVERS === "all" ? undefined : 4);

test.each(TRIALS)(
  "a subscriber and pg_recvlogical get each row once, there and back, with the $higher's WAL ahead and kills at $step",
  async ({ higher, step }) => {
    const move = await moveOf({ setup: ALL_TABLES });
    const { source, target } = move;
    await (higher === "source" ? raiseAbove(source, target) : raiseAbove(target, source));
    const [reports, read] = [await subscribe(move), await startReader(move)];
    const consumers = [
      { slot: "feed", subscriber: reports.url() },
      { slot: "audit", command: "sh audit.sh" },
    ];
    move.setPlan({ rollback: true, consumers });
    const counter = new Counter(move);

    for (const [command, left, live] of [
      ["run --yes", source, target],
      ["rollback --yes", target, source],
    ] as const) {
      await (await move.hold(command, step)).kill();
      // By now a consumer may be reading the new slot, and the application writing behind it.
      if (step.startsWith("handover")) await counter.served();
      await move.rcdml(command);
      await counter.served();
      expect([await slotsOf(left), await slotsOf(live)]).toEqual([[], ["audit", "feed"]]);
    }
    await move.rcdml("cleanup --yes");
    await counter.served();
    await counter.stop();
    await expect.poll(() => idsOf(reports)).toEqual(upTo(counter.last));
    await expect.poll(read).toEqual(upTo(counter.last));
  },
);
