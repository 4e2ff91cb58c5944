// One file starts in half the time of the several hundred that it is made of, and a command may start inside the freeze.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import ts from "typescript";

rmSync("dist", { recursive: true, force: true });
await build({
  entryPoints: [
    "src/cli/main.ts",
    "src/features/hooks/keeper-program.ts",
    "src/features/traffic/watchdog-program.ts",
    "src/report/notifier-program.ts",
    "src/migration/syncing/follower-program.ts",
  ],
  outdir: "dist",
  bundle: true,
  platform: "node",
  target: "node20",
  format: "esm",
  // The last three are loaded only when they are needed.
  external: ["pg-native", "log-update", "prom-client", "libpg-query"],
  minifyWhitespace: true,
  lineLimit: 200,
  banner: {
    js: [
      // The CommonJS packages in the bundle need `require` for Node's own modules.
      'import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);',
      // Where there is no `navigator`, as in Node 20, pg loads all of `fetch` to find out where it runs.
      'globalThis.navigator ??= { userAgent: "Node.js" };',
    ].join("\n"),
  },
  logLevel: "warning",
});

// `rcdml/pg` uses the application's own `pg`, and with it its `pg.defaults`. That is why package.json admits old
// versions of it. The command needs the one in the lock file, and has it in its bundle.
const pool = "src/features/pool";
await build({
  entryPoints: [`${pool}/pool.ts`],
  outdir: "dist/pg",
  bundle: true,
  packages: "external",
  platform: "node",
  target: "node20",
  format: "esm",
  logLevel: "warning",
});
for (const fileName of readdirSync(pool)) {
  const { outputText, diagnostics } = ts.transpileDeclaration(readFileSync(`${pool}/${fileName}`, "utf8"), {
    fileName,
  });
  if (diagnostics.length > 0)
    throw new Error(`${fileName}: ${ts.flattenDiagnosticMessageText(diagnostics[0].messageText, " ")}`);
  writeFileSync(`dist/pg/${fileName.replace(/ts$/, "d.ts")}`, outputText);
}
