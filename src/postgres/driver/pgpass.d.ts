declare module "pgpass/lib/helper.js" {
  import type { Readable } from "node:stream";

  export interface Login {
    host: string;
    port: number;
    database: string;
    user: string;
  }

  const helper: {
    getFileName(): string;
    getPassword(login: Login, file: Readable, done: (password: string | undefined) => void): void;
  };
  export default helper;
}
