import { cpus, totalmem } from "node:os";
import { parseArgs } from "node:util";
import { benchAdopt } from "./adopt.js";
import { benchCatchUp, benchPlugins } from "./catch-up.js";
import { benchCopy } from "./copy.js";
import { benchDatabases } from "./databases.js";
import { benchDistance } from "./distance.js";
import { benchFollow } from "./follow.js";
import { benchPause, benchPooler } from "./pause.js";
import { benchRepair } from "./repair.js";
import { benchReshape } from "./reshape.js";
import { benchStream } from "./stream.js";
import { benchSwitch } from "./switch.js";
import { benchTenant } from "./tenant.js";
import { benchLargeValue, benchWal } from "./updates.js";

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { runs: { type: "string", default: "3" }, alone: { type: "boolean", default: false } },
});
const wanted = (name: string) => positionals.length === 0 || positionals.some((start) => name.startsWith(start));

process.stdout.write(
  `${cpus().length} cores of ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GB, Node ${process.version}.\n`,
);
process.stdout.write(`Each figure is the median of ${values.runs} runs, with the least and the greatest.\n`);
for (const bench of [
  benchCopy,
  benchAdopt,
  benchDistance,
  benchCatchUp,
  benchWal,
  benchLargeValue,
  benchFollow,
  benchRepair,
  benchPlugins,
  benchPause,
  benchPooler,
  benchDatabases,
  benchTenant,
  benchSwitch,
  benchReshape,
  benchStream,
])
  await bench(Number(values.runs), wanted, values.alone);
