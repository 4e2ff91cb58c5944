import type { MigrationEvent, Summary } from "../library/types.js";

/** What `--json` prints where the library has no such method. bin/schemas.js reads this, so it imports nothing else. */
export interface Results {
  init: { file: string };
  rundoc: { markdown: string; warnings: string[] };
  report: { file: string; run: string };
  completion: { script: string };
  demo: Summary & { purchases: number; failedPurchases: number; longestPurchaseMs: number };
  "status --serve": { url: string };
  "stream --create-slot": {
    slot: string;
    plugin: string;
    created: boolean;
    position: string | null;
    tables: string[] | null;
  };
  "stream --drop-slot": { slot: string; publication: boolean };
  "stream --file": { slot: string; position: string | null };
  /** Of any command that fails with no result. */
  failure: {
    error: {
      message: string;
      exitCode: number;
      code: string;
      /** The first rcdml command that the message gives, without --plan or addresses. */
      next: string | null;
    };
  };
  /** A line of the JSON log, on standard error. Later versions may add types. */
  log: MigrationEvent;
}
