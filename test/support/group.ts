import { onTestFinished } from "vitest";
import type { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { Database } from "./database.js";
import { dropDatabases, Move, type Scene } from "./move.js";
import { pgDumpFor } from "./tools.js";

let groups = 0;

/** Several databases that move as one. The addresses name `postgres`, and the targets are left to `prepare`. */
export class Group extends Move {
  readonly prefix = `g${++groups}`;
  readonly members: Move[] = [];

  constructor(
    private readonly servers: ThrowawayServer[],
    private readonly user?: string,
  ) {
    super(new Database(servers[0]!, "postgres"), new Database(servers[1]!, "postgres"), user);
  }

  /** Gives the source one more. */
  async add(suffix: string, setup = "") {
    const name = `${this.prefix}_${suffix}`;
    await this.source.run(`create database "${name}" owner ${this.user ?? "postgres"}`);
    const [source, target] = this.servers.map((server) => new Database(server, name)) as [Database, Database];
    await source.run(`set role ${this.user ?? "postgres"}; ${setup}`);
    const member = new Move(source, target, this.user);
    this.members.push(member);
    return member;
  }

  /** What each database on that side says to a write. */
  writes(side: "source" | "target", sql: string) {
    return Promise.all(this.members.map((member) => member[side].attempt(sql)));
  }

  override async expectEqual() {
    for (const member of this.members) await member.expectEqual();
  }

  async remove() {
    await Promise.all([this, ...this.members].map((move) => move.close()));
    for (const member of this.members) await dropDatabases(member);
  }
}

export async function groupOf(servers: ThrowawayServer[], size: number, { setup, plan, user, roles }: Scene = {}) {
  const group = new Group(servers, user);
  onTestFinished(() => group.remove());
  for (const side of roles ? [group.source, group.target] : []) await side.run(roles!);
  for (let at = 0; at < size; at++) await group.add(String(at), setup);
  group.env.PG_DUMP = pgDumpFor(await group.source.major());
  group.setPlan({ jobs: 2, databases: { include: [`${group.prefix}_*`] }, ...plan });
  return group;
}
