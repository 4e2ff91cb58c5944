declare module "pgpass/lib/helper.js" {
  import type { Stats } from "node:fs";
  import type { Readable, Writable } from "node:stream";

  interface Login {
    host: string;
    port: number;
    database: string;
    user: string;
  }

  const helper: {
    getFileName(): string;
    warnTo(stream: Writable): void;
    usePgPass(stats: Stats, file: string): boolean;
    getPassword(login: Login, file: Readable, done: (password: string | undefined) => void): void;
  };
  export default helper;
}
