import { hostname } from "node:os";

/** PostgreSQL keeps 63 bytes of a connection's name, and this is what is left for the host. */
const LONGEST_HOST = 28;

/** In a long name, such as a pod's, it is the end that tells two hosts apart. */
function shortHost(): string {
  const name = hostname().replace(/[^\w.-]/g, "-");
  const [first = ""] = name.split(".");
  return name.length <= LONGEST_HOST
    ? name
    : first.length <= LONGEST_HOST
      ? first
      : `*${first.slice(1 - LONGEST_HOST)}`;
}

export const THIS_HOST = shortHost();

/** This process, as its main connections show it to other commands. */
export const THIS_PROCESS = `${process.pid}@${THIS_HOST}`;

/** Both are null for a process of a release that did not tell. */
export interface ProcessName {
  pid: number | null;
  host: string | null;
}

export function processOf(backendName: string): ProcessName {
  const [, pid, host = null] = /^rcdml \w+ (\d+)@(\S+) /.exec(backendName) ?? [];
  return { pid: pid === undefined ? null : Number(pid), host };
}

export function describeProcess({ pid, host }: ProcessName): string {
  return pid === null ? "an earlier release of rcdml" : `pid ${pid} on ${host}`;
}
