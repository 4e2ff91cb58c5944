import type { Address } from "../../postgres/connect/address.js";
import { AdminConsole } from "./admin-console.js";

/** After this many logins for each process, and for one more, the chance that one was missed is about 1 in 10 million. */
const LOGINS = 16;

export function isSocket({ host, hostaddr }: Pick<Address, "host" | "hostaddr">): boolean {
  return hostaddr === undefined && /^[/@]/.test(host);
}

/**
 * A console for each process that answers at this address. With `so_reuseport` the kernel hands each TCP connection to
 * any one of them, and none knows of the others. So we log in until no new one turns up.
 */
export async function openConsoles(address: Address): Promise<AdminConsole[]> {
  const first = await AdminConsole.open(address);
  const consoles = [first];
  try {
    first.sharesPort = !isSocket(address) && (await first.settings()).so_reuseport === "1";
    if (!first.sharesPort) return consoles;
    const known = new Set(await consoleClients(first));
    for (let logins = 0; logins < LOGINS * (consoles.length + 1); logins++) {
      const next = await AdminConsole.open(address);
      consoles.push(next);
      const clients = await consoleClients(next);
      // Its process is known if it shows a console that we have kept.
      if (clients.some((client) => known.has(client))) consoles.pop()?.close();
      else clients.forEach((client) => known.add(client));
    }
    return consoles;
  } catch (error) {
    consoles.forEach((each) => each.close());
    throw error;
  }
}

async function consoleClients(open: AdminConsole): Promise<string[]> {
  const clients = await open.run<Record<string, string>>("SHOW CLIENTS");
  return clients
    .filter(({ database }) => database === "pgbouncer")
    .map(({ addr, port, connect_time, ptr }) => `${addr} ${port} ${connect_time} ${ptr}`);
}
