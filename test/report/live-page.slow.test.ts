import { get } from "node:http";
import { hostname, userInfo } from "node:os";
import { join } from "node:path";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { type Move, useServers } from "../support/move.js";
import { Proxy } from "../support/proxy.js";
import { role } from "../support/roles.js";
import { findProgram, needing } from "../support/tools.js";

const moveOf = useServers();
const executablePath = findProgram("chromium");
const HOSTILE = `</section><img src=x onerror=alert(1)><script>alert('&lt;')//`;
const LONG = "w".repeat(63);
const [PHONE, DESK] = [
  { width: 360, height: 740 },
  { width: 1100, height: 800 },
];

async function serve(move: Move, flags = "") {
  const server = move.start(`status --serve 0 --json ${flags}`.trim());
  await expect.poll(() => server.stdout).toContain("\n");
  return { server, url: JSON.parse(server.stdout).url as string };
}

needing("chromium", executablePath)(
  "an onlooker's page follows a whole move, an outage and a rollback by itself",
  async () => {
    const move = await moveOf({
      roles: role("watcher", "login in role pg_monitor"),
      setup: `create table "${HOSTILE}" as select n, repeat('hunter2', 15) from generate_series(1, 30000) n;
            create table ${LONG} (id int primary key)`,
      plan: { rollback: true, chunk: "256kB", throttle: { rate: "100kB/s" } },
    });
    const { server, url } = await serve(
      move,
      `--source ${move.source.url("watcher")} --target ${move.target.url("watcher")}`,
    );
    const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
    onTestFinished(() => browser.close());
    const page = await browser.newPage({ viewport: PHONE });
    const happenings = new Set<string>();
    page.on("request", (request) => happenings.add(request.url()));
    page.on("dialog", (dialog) => happenings.add(dialog.message()));
    page.on("pageerror", ({ message }) => happenings.add(message));
    await page.goto(url);

    let stages = 0;
    /** With SCREENSHOTS=FOLDER, each stage is saved there. */
    const shows = async (stage: string, ...parts: (string | RegExp)[]) => {
      for (const part of parts)
        await expect.poll(async () => (await page.locator("main").innerText()).replace(/\s+/g, " ")).toMatch(part);
      expect(await page.locator("main :is(img, script)").count()).toBe(0);
      expect(await page.content()).not.toContain("hunter2");
      expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(PHONE.width);
      stages++;
      for (const size of process.env.SCREENSHOTS ? [DESK, PHONE] : []) {
        await page.setViewportSize(size);
        await page.screenshot({
          path: join(process.env.SCREENSHOTS!, `${size.width}-${stages}-${stage}.png`),
          fullPage: true,
        });
      }
    };
    await shows("before", "No migration is under way", "The source is taking writes", "replicate to do");

    const copy = move.start("run --until bulk-copy");
    await shows(
      "copying",
      "replicate done bulk-copy running downtime to do",
      /onerror.* [1-9]\d?% of/,
      /Running pid \d+/,
    );
    await move.rcdml("pause");
    await shows(
      "suspended",
      "bulk-copy suspended",
      `pause ${userInfo().username}@${hostname().slice(0, 5)}`,
      "as postgres",
    );
    await copy.kill();
    move.setPlan({ throttle: {} });
    await move.rcdml("resume");
    const follower = move.start("run --follow");
    await shows(
      "synced",
      "The copy is verified",
      /last passed \d+ s ago, at/,
      /Lag the target is [\d.]+ m?s and .* behind/,
      "Next: rcdml run --reuse-verify Verify",
      `public."${HOSTILE}" 30,000`,
    );
    await follower.kill("SIGINT");

    await move.source.run(`alter table "${HOSTILE}" add "<b>" int`);
    await shows(
      "warning",
      `Warning: The source's schema has changed since it was copied: public."${HOSTILE}"`,
      "(<b>)",
    );
    await move.target.server.stop();
    await shows(
      "down",
      "How things stand now is not known. Cannot connect to the target",
      "Below is the last that was seen",
    );
    const answer = await fetch(`${url}status.json`);
    expect([answer.status, await answer.json()]).toMatchObject([503, { error: { code: "unreachable" } }]);
    await move.target.server.start();
    await expect.poll(() => page.getByRole("alert").count()).toBe(0);

    await move.rcdml("downtime --yes");
    await shows("frozen", "The source is frozen", "downtime done merge to do", "no command is at work");
    expect(await page.title()).toMatch(/: warning, writes are paused$/);
    await move.rcdml("cutover --yes");
    await shows("live", "The target is live", "merge done go-live done", /Pause [\d.]+ m?s/, "Throughput");
    await move.rcdml("rollback --yes");
    await shows("rolled-back", "Rolled back: the source takes writes", "rollback: go-live");
    await move.rcdml("cleanup --yes");
    await shows("over", "The migration is over");
    expect([...happenings]).toEqual([url]);

    expect(await server.kill("SIGINT")).toMatchObject({ code: 0, error: "" });
    await shows("unserved", "This page is out of date");
  },
);

test("the server gives the status as JSON, takes no write and no foreign name, and says when a server is silent", async () => {
  const move = await moveOf({ setup: "create table t (id int)", plan: { wait: { silence: "1h" } } });
  await move.rcdml("run --yes");
  const proxy = await Proxy.before(move.target);
  const { url } = await serve(move, `--target ${proxy.url}`);
  const json = async () => (await fetch(`${url}status.json`)).json() as Promise<object>;
  expect({ ...(await json()), progress: null }).toEqual({ ...(await move.json("status")), progress: null });

  expect((await fetch(url, { method: "POST" })).status).toBe(405);
  expect((await fetch(`${url}rcdml.yaml`)).status).toBe(404);
  const foreign = await new Promise((resolve) =>
    get(url, { headers: { host: "example.test" } }, ({ statusCode }) => resolve(statusCode)),
  );
  expect(foreign).toBe(403);
  await move.fails(`status --serve ${new URL(url).port}`, 2, "Give --serve another port");
  await move.fails(`status --serve 0 --target ${move.target.server.url("absent")}`, 1, "absent");

  proxy.silence();
  await expect.poll(json).toMatchObject({ error: { message: expect.stringContaining("has not answered") } });
});
