import { setTimeout as sleep } from "node:timers/promises";
import { expect } from "vitest";
import type { Database } from "./database.js";
import type { Move } from "./move.js";
import { ALL } from "./sample.js";

export const bank = (accounts = 5000) => `
  create table account (id int primary key, balance bigint not null, code int not null unique, note text);
  alter table account alter note set storage external;
  create table entry (id bigserial primary key, account int not null references account on update cascade, amount int not null);
  create index on entry (account);
  create table visit (account int, agent json);
  insert into account select n, 1000, n, case when n % 500 = 0 then repeat(md5(n::text), 100) else md5(n::text) end from generate_series(1, ${accounts}) n;
  insert into entry (account, amount) select n, 0 from generate_series(1, ${accounts}) n;
  insert into visit select n % 100, '{}' from generate_series(1, 2000) n;`;

/** A small deterministic generator of whole numbers from 1 to `most`. */
export function seeded(seed: number) {
  let state = (seed * 2654435761) >>> 0;
  return (most: number) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return 1 + Math.floor((state / 2 ** 32) * most);
  };
}

/** An application that keeps writing to the bank: transfers, changes of key, deletes, and a table with no key. */
export class Teller {
  acknowledged = 0;
  /** Writes that the guard refused. */
  refused = 0;
  errors: string[] = [];
  private stopping = false;
  private readonly working: Promise<void>;

  constructor(database: Pick<Database, "session">, accounts = 5000, seed = 1) {
    this.working = this.work(database, accounts, seeded(seed));
  }

  private async work(database: Pick<Database, "session">, accounts: number, random: (most: number) => number) {
    let client;
    while (!this.stopping) {
      const [from, to, amount] = [random(accounts), random(accounts), random(100)];
      try {
        client ??= await database.session("teller");
        await client.query(`
          update account set balance = balance - ${amount} where code = ${from};
          update account set balance = balance + ${amount}, id = -id where code = ${to};
          insert into entry (account, amount) select id, ${amount} from account where code = ${from};
          delete from entry where id = ${random(accounts)} and amount = 0;
          insert into visit values (${from % 100}, '{}');
          ${amount % 10 === 0 ? `delete from visit where ctid = (select ctid from visit where account = ${to % 100} limit 1)` : ""}`);
        this.acknowledged++;
      } catch (error) {
        const { code, message } = error as { code?: string; message: string };
        if (code === "25006") this.refused++;
        else [client] = [undefined, this.errors.push(message), await sleep(100)];
      }
      await sleep(ALL ? 4 : 20);
    }
  }

  /** Resolves once some more writes have been acknowledged. */
  async served() {
    const before = this.acknowledged;
    await expect.poll(() => this.acknowledged).toBeGreaterThan(before + 3);
  }

  async stop() {
    this.stopping = true;
    await this.working;
  }

  /** The application saw no error but the guard's, and each write that it was told of is on the target once. */
  async expectServed({ target }: Pick<Move, "target">) {
    await this.stop();
    expect(this.errors).toEqual([]);
    expect(this.acknowledged).toBeGreaterThan(0);
    expect(await target.count("entry where amount > 0")).toBe(this.acknowledged);
  }
}
