import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";
import { expect, onTestFinished, test } from "vitest";
import { useServers } from "../support/move.js";
import { findProgram, needing } from "../support/tools.js";

const moveOf = useServers();
const executablePath = findProgram("chromium");
const HOSTILE = `</td><img src=x onerror=alert(1)><script>alert('&lt;')//`;

needing("chromium", executablePath)(
  "the report shows a run against the one before, and a table's name stays text",
  async () => {
    const move = await moveOf({
      setup: `create table "${HOSTILE}" as select n, repeat('x', 100) from generate_series(1, 20000) n`,
      plan: { throttle: { rate: "1MB/s" } },
    });
    await move.rcdml("rehearse", "run --yes", "report --output out/report.html");

    const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
    onTestFinished(() => browser.close());
    const page = await browser.newPage({ viewport: { width: 400, height: 800 } });
    const happenings: string[] = [];
    page.on("request", (request) => happenings.push(request.url()));
    page.on("dialog", (dialog) => happenings.push(dialog.message()));
    page.on("console", (message) => happenings.push(message.text()));
    const url = pathToFileURL(join(move.folder, "out/report.html")).href;
    await page.goto(url);

    expect(happenings).toEqual([url]);
    expect(await page.locator("img, script").count()).toBe(0);
    expect(await page.locator("tr", { hasText: "onerror" }).locator("td").allTextContents()).toEqual([
      `public."${HOSTILE}"`,
      "20,000",
      "0",
      "0",
      "20,000",
    ]);
    expect(await page.locator("p").first().textContent()).toMatch(/Writes were paused for \d/);
    expect(await page.getByRole("img", { name: "Timeline" }).locator("rect.bulk-copy").count()).toBe(2);
    for (const name of ["Throughput", "Lag", "Retained WAL"])
      expect((await page.getByRole("img", { name }).locator("polyline").boundingBox())?.width).toBeGreaterThan(0);
    expect(await page.locator(".pair").textContent()).toMatch(/source.*target.*Client:ClientRead/s);
    expect(await page.locator(".pair").textContent()).not.toContain("PgSleep");
    expect(await page.locator("p").nth(1).textContent()).toMatch(/^Verify passed at/);
    expect(await page.evaluate("document.documentElement.scrollWidth")).toBeLessThanOrEqual(400);

    // A rehearsal compares last.
    await move.rcdml("report --back 1 --output out/report.html");
    await page.reload();
    const drawn = await page.getByRole("img", { name: "Timeline" }).locator("rect title").allTextContents();
    const listed = await page.locator("td:has(.key)").allTextContents();
    expect(listed.at(-1)).toBe("verify");
    expect(listed).toEqual(drawn.map((title) => title.split(":")[0]));
  },
);

test("the report says when the copy is not verified, and why", async () => {
  const move = await moveOf({ setup: "create table t as select 1 as n" });
  const report = async (...commands: string[]) => {
    await move.rcdml(...commands, "report");
    return readFileSync(join(move.folder, "rcdml-report.html"), "utf8");
  };
  expect(await report("run --until bulk-copy")).toContain("Not verified: this run has no verify.");
  expect(await report("verify", "bulk-copy --redo t")).toContain("Not verified: tables were copied again");
  await move.target.tamper("update t set n = 2");
  await move.fails("verify", 4);
  expect(await report()).toContain("Not verified: verify found differences");
});
