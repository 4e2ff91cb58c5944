// One file starts in half the time of the several hundred that it is made of, and a command may start inside the freeze.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { build } from "esbuild";
import ts from "typescript";

rmSync("dist", { recursive: true, force: true });
const { metafile } = await build({
  entryPoints: [
    "src/cli/main.ts",
    "src/library/thread.ts",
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
  // The last two are loaded only when they are needed.
  external: ["pg-native", "log-update", "libpg-query"],
  metafile: true,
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

// The packages in the bundle are not installed beside it, and their licences have to go with it.
const bundled = new Set(
  Object.keys(metafile.inputs).flatMap((path) => /.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(path) ?? []),
);
const licences = [...bundled].sort().map((folder) => {
  const { name, version, license } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"));
  const files = readdirSync(folder).filter((file) => /^licen[cs]e/i.test(file));
  return [`== ${name} ${version} (${license})`, ...files.map((file) => readFileSync(`${folder}/${file}`, "utf8"))];
});
writeFileSync("dist/LICENSES.txt", licences.flat().join("\n\n"));

// One CommonJS file serves `import` too, so both get the same `MigrationError`.
await build({
  entryPoints: ["src/library/index.ts"],
  outfile: "dist/library/index.cjs",
  platform: "node",
  target: "node20",
  format: "cjs",
  define: { "import.meta.dirname": "__dirname" },
  logLevel: "warning",
});
for (const name of ["index", "types"]) {
  const { outputText, diagnostics } = ts.transpileDeclaration(readFileSync(`src/library/${name}.ts`, "utf8"), {});
  if (diagnostics.length > 0)
    throw new Error(`${name}.ts: ${ts.flattenDiagnosticMessageText(diagnostics[0].messageText, " ")}`);
  writeFileSync(`dist/library/${name}.d.cts`, outputText.replaceAll("./types.js", "./types.cjs"));
}

// `rcdml/pg` uses the application's own `pg`, and with it its `pg.defaults`. That is why package.json admits old
// versions of it. The command needs the one in the lock file, and has it in its bundle.
const pool = "src/features/pool";
// Jest cannot require a module, so there is a CommonJS copy. Node itself loads the module either way.
for (const [format, ending] of Object.entries({ esm: "js", cjs: "cjs" }))
  await build({
    entryPoints: [`${pool}/pool.ts`],
    outfile: `dist/pg/pool.${ending}`,
    bundle: true,
    packages: "external",
    platform: "node",
    target: "node20",
    format,
    logLevel: "warning",
  });
// The types are CommonJS's, which a module can import too. They compile with or without esModuleInterop.
writeFileSync("dist/pg/pool.d.ts", 'export * from "./pool.cjs";\n');
for (const fileName of readdirSync(pool)) {
  const { outputText, diagnostics } = ts.transpileDeclaration(readFileSync(`${pool}/${fileName}`, "utf8"), {
    fileName,
  });
  if (diagnostics.length > 0)
    throw new Error(`${fileName}: ${ts.flattenDiagnosticMessageText(diagnostics[0].messageText, " ")}`);
  const types = outputText.replaceAll('.js";', '.cjs";').replace(/import (type )?pg from/, "import * as pg from");
  writeFileSync(`dist/pg/${fileName.replace(/ts$/, "d.cts")}`, types);
}
