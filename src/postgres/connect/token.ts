import { exec } from "node:child_process";
import { promisify } from "node:util";
import { Failure } from "../../errors.js";
import type { Address } from "./address.js";

type PasswordCommand = NonNullable<Address["passwordCommand"]>;

/** How long a token is used again, and how long its command may take, in milliseconds. Such a command can take a second. */
const [FRESH, PATIENCE] = [30_000, 60_000];

const tokens = new WeakMap<PasswordCommand, { token: Promise<string>; at: number }>();

export function fetchToken(from: PasswordCommand, { fresh = false } = {}): Promise<string> {
  const known = tokens.get(from);
  if (known && !fresh && Date.now() - known.at < FRESH) return known.token;
  const token = runCommand(from);
  tokens.set(from, { token, at: Date.now() });
  token.catch(() => tokens.delete(from));
  return token;
}

/** A token that was good a moment ago may have expired. Says whether this failed login is worth trying with another. */
export function forgetRefusedToken({ passwordCommand }: Address, cause: unknown): boolean {
  if (!passwordCommand || !(cause as { code?: string } | undefined)?.code?.startsWith("28")) return false;
  tokens.delete(passwordCommand);
  return true;
}

/** Neither the command nor what it prints is repeated, since either may hold the secret. */
async function runCommand({ command, folder }: PasswordCommand): Promise<string> {
  const { stdout } = await promisify(exec)(command, { cwd: folder, timeout: PATIENCE }).catch(
    ({ code, signal }: { code: number | null; signal: string | null }) => {
      throw new Failure(
        "cannot-connect",
        `the plan's password command failed (${signal ?? `exit ${code}`}). Run it by hand in ${folder} to see why.`,
      );
    },
  );
  const token = stdout.replace(/\r?\n$/, "");
  if (token === "") throw new Failure("cannot-connect", "the plan's password command printed nothing.");
  return token;
}
