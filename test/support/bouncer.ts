import { type ChildProcess, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chownSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { freePort, serverAccount, sharedFolder } from "../../src/postgres/programs/throwaway.js";

const env = { PATH: `${process.env.PATH}:/usr/sbin` };

function launch(settings: string) {
  return spawn("pgbouncer", [settings], { ...serverAccount(), env, stdio: "ignore" });
}

/** The 18 of 1.18, or 0 without the program. */
export const BOUNCER_RELEASE = Number(
  /^PgBouncer 1\.(\d+)/.exec(spawnSync("pgbouncer", ["--version"], { env, encoding: "utf8" }).stdout ?? "")?.[1] ?? 0,
);

/** A PgBouncer on loopback, whose one database, `shop`, is in a file of its own. */
export class Bouncer {
  readonly folder = sharedFolder("rcdml-pooler-");
  readonly file = join(this.folder, "shop.ini");
  private child: ChildProcess | undefined;
  private readonly others: { child: ChildProcess; folder: string }[] = [];

  private constructor(readonly port: number) {}

  static async start(serverPort: number, database: string, settings: Record<string, string> = {}) {
    const bouncer = new Bouncer(await freePort());
    const { folder, file, port } = bouncer;
    const all = {
      listen_addr: "127.0.0.1",
      listen_port: port,
      unix_socket_dir: "",
      auth_type: "trust",
      auth_file: `${folder}/users`,
    };
    const lines = Object.entries({
      ...all,
      pool_mode: "transaction",
      admin_users: "admin",
      stats_users: "viewer",
      ...settings,
    });
    writeFileSync(join(folder, "users"), '"postgres" ""\n"admin" ""\n"viewer" ""\n');
    writeFileSync(file, `; The shop\nshop = host=127.0.0.1 port=${serverPort} dbname=${database} pool_size=9\n`, {
      mode: 0o640,
    });
    writeFileSync(
      join(folder, "main.ini"),
      `[databases]\n%include ${file}\n[pgbouncer]\n${lines.map((line) => `${line.join(" = ")}\n`).join("")}`,
    );
    const account = serverAccount();
    if (account) chownSync(file, account.uid, account.gid);
    await bouncer.run();
    return bouncer;
  }

  async run() {
    await this.answers((this.child = launch(join(this.folder, "main.ini"))));
  }

  /** One more on the same port, which takes `so_reuseport`. Returns the URL of its own console. */
  async addProcess() {
    const folder = sharedFolder("rcdml-pooler-");
    const settings = `${readFileSync(join(this.folder, "main.ini"))}unix_socket_dir = ${folder}\n`;
    writeFileSync(join(folder, "main.ini"), settings);
    const account = serverAccount();
    if (account) chownSync(folder, account.uid, account.gid);
    const child = launch(join(folder, "main.ini"));
    this.others.push({ child, folder });
    const admin = `postgres://admin@${encodeURIComponent(folder)}:${this.port}/pgbouncer`;
    await this.answers(child, admin);
    return admin;
  }

  private async answers(child: ChildProcess, admin?: string) {
    while (!(await this.command("SHOW VERSION", admin).catch(() => undefined))) {
      if (child.exitCode !== null) throw new Error("pgbouncer did not start");
      await sleep(20);
    }
  }

  async crash() {
    if (this.child?.kill("SIGKILL")) await once(this.child, "exit");
  }

  url(database = "shop", user = "postgres") {
    return `postgres://${user}@127.0.0.1:${this.port}/${database}`;
  }

  /** For `switch.pgbouncer`. */
  get plan() {
    return { admin: this.url("pgbouncer", "admin"), database: "shop", file: this.file };
  }

  async session(applicationName = "test", url = this.url()) {
    const client = new pg.Client({ connectionString: url, application_name: applicationName });
    client.on("error", () => undefined);
    await client.connect();
    return client;
  }

  async command(text: string, admin = this.plan.admin) {
    const client = await this.session("test", admin);
    return (await client.query(text).finally(() => client.end())).rows;
  }

  async entry(admin?: string, database = "shop") {
    const { port, paused } = (await this.command("SHOW DATABASES", admin)).find(({ name }) => name === database);
    return { port: port as number, paused: paused === 1 };
  }

  async remove() {
    await this.crash();
    for (const { child, folder } of this.others) {
      if (child.kill("SIGKILL")) await once(child, "exit");
      rmSync(folder, { recursive: true, force: true });
    }
    rmSync(this.folder, { recursive: true, force: true });
  }
}
