// A program of its own: see `Notifier`.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { asError } from "../errors.js";
import { messages } from "../processes/detached.js";
import type { Notice, NotifierMessage } from "./notifier.js";

const [TIME_LIMIT, TRIES] = [10_000, 3];

async function post(webhook: string, { text }: Notice): Promise<void> {
  const url = new URL(webhook);
  const login = url.username && btoa(unescape(`${url.username}:${url.password}`));
  url.username = url.password = "";
  // Slack would take these three for markup, such as <!channel>.
  const escaped = text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  for (let tries = 1; ; tries++) {
    const problem = await fetch(url, {
      method: "POST",
      headers: { "content-type": "application/json", ...(login ? { authorization: `Basic ${login}` } : {}) },
      body: JSON.stringify({ text: escaped, mrkdwn: false }),
      redirect: "manual",
      signal: AbortSignal.timeout(TIME_LIMIT),
    }).then(
      async (response) => {
        await response.body?.cancel();
        return response.ok
          ? undefined
          : { why: `HTTP ${response.status}`, passing: response.status >= 500 || response.status === 429 };
      },
      // The message could repeat the URL.
      (error: Error) => ({
        why: (error.cause as NodeJS.ErrnoException | undefined)?.code ?? error.name,
        passing: true,
      }),
    );
    if (!problem) return;
    if (!problem.passing || tries === TRIES) throw new Error(problem.why);
    await sleep(250 * tries);
  }
}

async function run(command: string, folder: string, { event, text }: Notice): Promise<void> {
  const child = spawn("sh", ["-c", command], {
    cwd: folder,
    env: { ...process.env, RCDML_EVENT: event },
    stdio: ["pipe", "ignore", "ignore"],
    detached: true,
  });
  // The whole group, so that what the shell started goes with it.
  const timer = setTimeout(() => child.pid && process.kill(-child.pid, "SIGKILL"), TIME_LIMIT);
  child.stdin.on("error", () => undefined).end(`${text}\n`);
  const [code] = (await once(child, "exit").finally(() => clearTimeout(timer))) as [number | null];
  if (code !== 0) throw new Error(code === null ? `stopped after ${TIME_LIMIT / 1000} s` : `exit ${code}`);
}

/** Each channel delivers in order, and waits for no other. */
function channel(name: string, deliver: (notice: Notice) => Promise<void>): (notice: Notice) => void {
  let last = Promise.resolve();
  let failing = false;
  return (notice) => {
    last = last
      .then(() => deliver(notice))
      .then(
        () => void (failing = false),
        (error: unknown) => {
          if (!failing)
            process.stdout.write(`${name} failed (${asError(error).message}). The migration is not affected.\n`);
          failing = true;
        },
      );
  };
}

async function serve(): Promise<void> {
  const channels: ((notice: Notice) => void)[] = [];
  let subject = "";
  const announce = ({ event, text }: Notice): void =>
    channels.forEach((send) => send({ event, text: `${subject}: ${text}` }));
  for await (const line of messages<NotifierMessage>()) {
    if (line === null) return;
    if ("event" in line) announce(line);
    else {
      const { webhook, command, folder } = line;
      subject = line.subject;
      if (webhook) channels.push(channel("notify.webhook", (notice) => post(webhook, notice)));
      if (command) channels.push(channel("notify.command", (notice) => run(command, folder, notice)));
    }
  }
  announce({ event: "failure", text: "FAILED: rcdml was killed. To see where things stand, run: rcdml status" });
}

process.title = "rcdml notify";
await serve();
