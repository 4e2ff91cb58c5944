import { defineConfig } from "vitest/config";
import { notYetPassed } from "./test/support/count-reporter.js";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    exclude: process.env.ALL ? [] : ["**/*.slow.test.ts"],
    testNamePattern: notYetPassed(),
    globalSetup: ["test/support/setup.ts"],
    // The longest slow tests take 20 s by themselves, and six times that on a busy machine.
    testTimeout: process.env.ALL ? 300_000 : 120_000,
    hookTimeout: 120_000,
    // Tests spend much of their time waiting for a server, a lock or a deadline.
    maxWorkers: 3,
    reporters: ["verbose", "./test/support/count-reporter.ts"],
    expect: { requireAssertions: true, poll: { timeout: 30_000, interval: 50 } },
  },
});
