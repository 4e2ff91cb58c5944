// Loaded before rcdml with `node --import`. When the log first shows HOLD_AT, the process stands still for as long as the
// file HOLD_FILE is there. So a test can act, or kill it, at an exact point, and the product needs no hook.
import { existsSync, rmSync, writeFileSync } from "node:fs";

const { HOLD_AT, HOLD_FILE } = process.env;
const write = process.stderr.write.bind(process.stderr);
let held = false;

process.stderr.write = (text, ...rest) => {
  const result = write(text, ...rest);
  if (!held && new RegExp(HOLD_AT).test(String(text))) {
    held = true;
    writeFileSync(HOLD_FILE, "");
    while (existsSync(HOLD_FILE)) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
    held = !existsSync(`${HOLD_FILE}.again`);
    rmSync(`${HOLD_FILE}.again`, { force: true });
  }
  return result;
};
