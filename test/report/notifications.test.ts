import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, test } from "vitest";
import { bank } from "../support/bank.js";
import { useServers } from "../support/move.js";
import { slow } from "../support/sample.js";

const moveOf = useServers();

async function webhook(answer: (response: ServerResponse) => void = (response) => response.end("ok")) {
  const texts: string[] = [];
  const server = createServer(async (request, response) => {
    if (request.headers["content-type"] === "application/json") texts.push(JSON.parse(await text(request)).text);
    answer(response);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close().closeAllConnections());
  return { texts, url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/T0/secret-token` };
}

slow(test)("each step's end, warning and failure reaches the webhook and the command, and so does a kill", async () => {
  const hook = await webhook();
  const move = await moveOf({
    setup: `create table "<!channel>" (n int); insert into "<!channel>" values (1)`,
    plan: { notify: { webhook: hook.url, command: '{ printf "%s " "$RCDML_EVENT"; cat; } >> said' } },
  });
  await move.rcdml("run --until bulk-copy");
  await move.target.tamper(`delete from "<!channel>"`);
  await move.fails("verify", 4);
  await expect.poll(() => hook.texts.length).toBe(4);
  await (await move.hold("merge", "merge.apply")).kill();

  const subject = `rcdml migration of ${move.source.name}: `;
  await expect
    .poll(() => hook.texts.map((said) => said.replace(subject, "")))
    .toEqual([
      expect.stringMatching(/^warning: A merge scans a table with no key/),
      expect.stringMatching(/^replicate finished in \d/),
      expect.stringMatching(/^bulk-copy finished in \d/),
      expect.stringMatching(/^FAILED \(exit 4\): The target differs from the source in public."&lt;!channel&gt;"/),
      expect.stringMatching(/^FAILED: rcdml was killed/),
    ]);
  const said = () => readFileSync(join(move.folder, "said"), "utf8");
  await expect.poll(said).toMatch("was killed");
  expect(said()).toMatch(`end ${subject}bulk-copy finished`);
  expect(said()).toMatch(
    `failure ${subject}FAILED (exit 4): The target differs from the source in public."<!channel>"`,
  );
});

slow(test)("a cutover goes through while its notifications hang", async () => {
  const unanswered: ServerResponse[] = [];
  const hook = await webhook((response) => unanswered.push(response));
  const move = await moveOf({ setup: bank(100) });
  await move.rcdml("run --until bulk-copy", "verify");
  move.setPlan({
    notify: {
      webhook: hook.url,
      command: "until [ -e released ] || [ ! -e rcdml.yaml ]; do sleep 0.2; done; touch delivered",
    },
  });
  const { said } = await move.rcdml("downtime --yes", "merge", "go-live");
  expect(said).toMatch("The target is live");
  expect(existsSync(join(move.folder, "delivered"))).toBe(false);
  // Each command has exited, and its notice is still being delivered.
  await expect.poll(() => hook.texts.join()).toMatch(/downtime finished.*merge finished.*go-live finished/);
  await move.expectEqual();
});

test("a notification that fails is a warning, which does not show the webhook", async () => {
  const hook = await webhook((response) => response.writeHead(404).end());
  const move = await moveOf({ setup: bank(100), plan: { notify: { webhook: hook.url, command: "exit 7" } } });
  const follower = move.start("replicate --follow");
  await follower.logged(/"step":"replicate.follow"/);
  await follower.logged(/notify.webhook failed \(HTTP 404\)/);
  await follower.logged(/notify.command failed \(exit 7\)/);
  const { code, stderr } = await follower.kill("SIGINT");
  expect(code).toBe(0);
  expect(stderr).not.toMatch("secret-token");
});
