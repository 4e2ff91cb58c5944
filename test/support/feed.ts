import type { Move } from "./move.js";

/** Every line must be whole JSON. */
export const parseLines = (text: string) =>
  text
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));

/** `rcdml stream` on one slot, which is named after the move's database, with no target. */
export class Feed {
  readonly slot: string;

  constructor(
    readonly move: Move,
    suffix = "feed",
  ) {
    this.slot = `${move.source.name}_${suffix}`;
  }

  words(flags: string | string[] = []) {
    return ["stream", "-S", this.slot, ...(typeof flags === "string" ? flags.split(" ") : flags)];
  }

  start(flags?: string | string[]) {
    return this.move.start(this.words(flags));
  }

  run(flags: string | string[]) {
    return this.move.rcdml(this.words(flags));
  }

  fails(flags: string | string[], code: number, ...parts: (string | RegExp)[]) {
    return this.move.fails(this.words(flags), code, ...parts);
  }

  async logEnd() {
    return String(await this.move.source.value("select pg_current_wal_lsn()"));
  }

  /** Consumes what is waiting, and returns what was printed. */
  async drain(...flags: string[]) {
    return parseLines((await this.run(["-E", await this.logEnd(), ...flags])).stdout);
  }

  /** An expression over the slot's row of `pg_replication_slots`. */
  state(expression: string) {
    return this.move.source.value(`select ${expression} from pg_replication_slots where slot_name = '${this.slot}'`);
  }
}
