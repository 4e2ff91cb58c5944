// Loaded before rcdml with `node --import`: a machine on which no package has installed a server.
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";

const { existsSync } = fs;
fs.existsSync = (path) => !/^\/usr\/(lib\/postgresql|pgsql-)/.test(path) && existsSync(path);
syncBuiltinESMExports();
