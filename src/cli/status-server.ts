import { once } from "node:events";
import { createServer, type IncomingMessage } from "node:http";
import { type AddressInfo, isIP } from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { asError, asFailure, ConnectionLost, type Failure, UsageError } from "../errors.js";
import type { Invocation } from "../migration/migration.js";
import { migrationName } from "../plan/names.js";
import { formatDuration } from "../plan/quantities.js";
import { passes } from "../postgres/connect/retry.js";
import { commandIn, render, say, sentence, unchanged } from "../words.js";
import { rest } from "../workflows/observe.js";
import { type Sight, watchStatus } from "../workflows/watch.js";
import type { Results } from "./results.js";
import { type Look, statusPage } from "./status-page.js";
import type { Terminal } from "./terminal.js";

/** In milliseconds: the least between two looks, and how long one may take before the last counts as out of date. */
const [INTERVAL, OVERDUE] = [1000, 5000];

/** Keeps the latest look. However many read the page, the servers are asked as often as for one. */
class Watcher {
  name: string;
  look: Look | undefined;
  private failure: Failure | undefined;
  private dueAt = performance.now();

  constructor(
    private readonly terminal: Terminal,
    private readonly invocation: Invocation,
  ) {
    this.name = migrationName(invocation.plan, invocation.addresses.source.dbname);
  }

  /** Why the latest look no longer holds. */
  get trouble(): Failure | undefined {
    const late = performance.now() - this.dueAt;
    if (this.failure || late < OVERDUE) return this.failure;
    return new ConnectionLost(
      "unreachable",
      `A server has not answered for ${formatDuration(Math.floor(late / 1000) * 1000)}.`,
    );
  }

  /** Until Ctrl-C. It outlasts any failure but a mistake that shows before the first look. `onNews` is called after each try. */
  async watch(onNews: () => void): Promise<void> {
    const { plan, signal, emit } = this.invocation;
    // A lost server has to show on the page, so it is not waited for down there.
    const invocation = { ...this.invocation, plan: { ...plan, wait: { ...plan.wait, reconnect: 0 } } };
    const look = async ({ now, name, id, began, ...sight }: Sight): Promise<"none" | undefined> => {
      if (this.failure) emit({ type: "note", code: "reconnected", message: "The page is up to date again." });
      [this.name, this.failure] = [name, undefined];
      this.look = { now, at: new Date().toJSON(), id };
      this.terminal.metrics?.({ type: "progress", ...now.progress });
      onNews();
      const pause = rest(began, INTERVAL);
      this.dueAt = performance.now() + pause;
      // With no migration it keeps no session, so that the target can be dropped or copied.
      if (!now.started) return "none";
      await sight.sleep(pause);
    };
    for (;;) {
      const outcome = await watchStatus(invocation, look).catch(asError);
      if (outcome === "none") await sleep(INTERVAL, undefined, { signal }).catch(() => undefined);
      if (signal.aborted) return;
      if (outcome === "none") continue;
      const failure = asFailure(outcome);
      const mayPass: boolean = passes.connection(failure);
      if (!this.look && !mayPass) throw failure;
      if (!this.failure)
        emit({
          type: "warning",
          code: "reconnecting",
          message: say`${sentence(failure.problem)} The page says so. Trying again.`,
        });
      this.failure = failure;
      onNews();
      await sleep(INTERVAL, undefined, { signal }).catch(() => undefined);
    }
  }
}

export async function serveStatus(terminal: Terminal, port: number): Promise<void> {
  const watcher = new Watcher(terminal, terminal.invocation([], "optional"));
  let onNews = (): void => undefined;
  const firstNews = Promise.race([
    new Promise<void>((resolve) => (onNews = resolve)),
    sleep(OVERDUE + 100, undefined, { ref: false }),
  ]);
  const server = createServer((request, response) => {
    void firstNews.then(() => {
      const [code, type, body] = answer(request, watcher, terminal);
      const headers = { "cache-control": "no-store", "x-content-type-options": "nosniff", allow: "GET, HEAD" };
      response.writeHead(code, { ...headers, "content-type": `${type}; charset=utf-8` }).end(body);
    });
  });
  await once(server.listen(port, "127.0.0.1"), "listening").catch((error: unknown) => {
    throw new UsageError(
      "page",
      `Cannot serve the page: ${asError(error).message}.`,
      unchanged("Give --serve another port."),
    );
  });
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}/`;
  void firstNews.then(() =>
    terminal.print({ url } satisfies Results["status --serve"], `The page is at ${url} until Ctrl-C.`),
  );
  await watcher.watch(onNews).finally(() => server.close().closeAllConnections());
}

function answer(
  { method, url = "", headers: { host = "" } }: IncomingMessage,
  { name, look, trouble }: Watcher,
  terminal: Terminal,
): [code: number, type: string, body: string] {
  // Any other name could be a web site's, which has pointed it here so that its script may read the page.
  const hostname = host.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1");
  if (hostname !== "localhost" && !isIP(hostname))
    return [
      403,
      "text/plain",
      "Open this page as localhost, or by an IP address. A proxy must send Host: localhost.\n",
    ];
  if (method !== "GET" && method !== "HEAD") return [405, "text/plain", "This page changes nothing.\n"];
  const [path] = url.split("?");
  if (path === "/")
    return [200, "text/html", statusPage(terminal, name, look, trouble && render(sentence(trouble.problem), {}))];
  if (path !== "/status.json") return [404, "text/plain", "See / or /status.json\n"];
  if (!trouble) return [200, "application/json", `${JSON.stringify(look?.now)}\n`];
  const { problem, exitCode, code } = trouble;
  const error = { message: render(problem, {}), exitCode, code, next: commandIn(problem) };
  return [503, "application/json", `${JSON.stringify({ error })}\n`];
}
