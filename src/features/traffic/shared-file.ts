import { randomBytes } from "node:crypto";
import * as fs from "node:fs";
import { basename, dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

/** A rewrite that has lasted this many milliseconds has been killed, or stopped. */
const STALE = 2000;

/**
 * Rewrites a file that other processes rewrite too, with its owner and mode. A reader finds the old text or the new.
 *
 * The lock is a folder beside it that holds the next version. A rename puts that folder in place only if there is none,
 * or an empty one. So the rename that publishes the version also unlocks, and it fails for one whose lock was broken.
 * If `change` returns nothing, it is only a trial.
 */
export async function rewriteSharedFile(given: string, change: (text: string) => string | undefined): Promise<void> {
  const path = fs.realpathSync(given);
  const lock = join(dirname(path), `.${basename(path)}.lock`);
  const name = randomBytes(8).toString("hex");
  const own = `${lock}.${name}`;
  const { uid, gid, mode } = fs.statSync(path);
  let file: number | undefined;
  try {
    fs.mkdirSync(own, 0o700);
    file = fs.openSync(join(own, name), "wx", 0o600);
    const made = fs.fstatSync(file);
    if (made.uid !== uid || made.gid !== gid) {
      fs.fchownSync(file, uid, gid);
      // So that the file's owner can break a lock that root has left.
      fs.lchownSync(own, uid, gid);
    }
    fs.fchmodSync(file, mode & 0o7777);
    await takeLock(own, lock);
    const old = fs.readFileSync(path, "utf8");
    const text = change(old);
    fs.writeFileSync(file, text ?? old);
    fs.fsyncSync(file);
    if (text === undefined) return;
    if (!succeeds(() => fs.renameSync(join(lock, name), path), "ENOENT")) return await rewriteSharedFile(given, change);
    // A crash of this host must not bring the old text back.
    const folder = fs.openSync(dirname(path), "r");
    fs.fsyncSync(folder);
    fs.closeSync(folder);
  } finally {
    if (file !== undefined) fs.closeSync(file);
    fs.rmSync(own, { recursive: true, force: true });
    succeeds(() => fs.unlinkSync(join(lock, name)), "ENOENT", "EACCES");
    succeeds(() => fs.rmdirSync(lock), "ENOENT", "ENOTEMPTY", "EEXIST");
  }
}

async function takeLock(own: string, lock: string): Promise<void> {
  // By our own clock, since the file may be on another host.
  const firstSeen = new Map<string, number>();
  const breakIfStale = (name: string): void => {
    const since = firstSeen.get(name) ?? performance.now();
    firstSeen.set(name, since);
    if (performance.now() - since > STALE) fs.unlinkSync(join(lock, name));
  };
  while (!succeeds(() => fs.renameSync(own, lock), "ENOTEMPTY", "EEXIST")) {
    succeeds(() => fs.readdirSync(lock).forEach(breakIfStale), "ENOENT");
    await sleep(2);
  }
}

function succeeds(work: () => void, ...expected: string[]): boolean {
  try {
    work();
    return true;
  } catch (error) {
    if (expected.includes((error as NodeJS.ErrnoException).code ?? "")) return false;
    throw error;
  }
}
