// Lets `npm run demo` and `npm test` work on a fresh clone: installs what is missing, then builds.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";

const root = new URL("..", import.meta.url);
// `npm ci` builds too, through the `prepare` script.
const command = existsSync(new URL("node_modules/esbuild", root)) ? "npm run --silent build" : "npm ci --include=dev";
process.exit(spawnSync(command, { cwd: root, shell: true, stdio: "inherit" }).status ?? 1);
