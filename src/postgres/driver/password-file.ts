import { createReadStream } from "node:fs";
// The package's own entry reads no file but the one that the environment names.
import pgpass, { type Login } from "pgpass/lib/helper.js";

export function usualPasswordFile(): string {
  return pgpass.getFileName();
}

export function lookUpPassword(file: string, login: Login): Promise<string | undefined> {
  return new Promise((done) => pgpass.getPassword(login, createReadStream(file), done));
}
