import type { PluginOptions } from "../../changes/slot-reader.js";
import type { Emit } from "../../events.js";
import type { Plan } from "../../plan/plan.js";
import type { Address } from "../../postgres/connect/address.js";
import type { Lsn } from "../../postgres/wal/lsn.js";

/** What `rcdml stream` is asked to do. Times are in milliseconds. */
export interface StreamRequest {
  address: Address;
  wait: Plan["wait"];
  emit: Emit;
  /** Aborted by Ctrl-C. */
  signal: AbortSignal;
  slot: string;
  /** For a slot that is to be made. */
  plugin: string | undefined;
  /** Patterns, as in the plan. With none, every table. */
  tables: string[];
  options: PluginOptions;
  raw: boolean;
  peek: boolean;
  startpos: Lsn | undefined;
  endpos: Lsn | undefined;
  /** 0 is for never. */
  fsyncInterval: number;
  statusInterval: number;
  loop: boolean;
}
