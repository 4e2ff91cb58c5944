import { existsSync, statfsSync } from "node:fs";
import { delimiter } from "node:path";
import type { TestProject } from "vitest/node";
import { findServerPrograms } from "../../src/postgres/programs/server-programs.js";
import { ThrowawayServer } from "../../src/postgres/programs/throwaway.js";
import { MAJORS, programsOf } from "./installed.js";

declare module "vitest" {
  interface ProvidedContext {
    /** Stands in for a version that is not installed. */
    anyServer: string;
    /** Data folders of the usual version to start from. There is one for each side, so that their identities differ. */
    templates: string[];
  }
}

export default async function setup(project: TestProject) {
  const installed = programsOf(15) ?? MAJORS.map(programsOf).findLast(Boolean);
  const anyServer = installed ?? (await findServerPrograms(console.log));
  // For the pg_dump that may have come with it.
  if (!programsOf(15)) process.env.PATH = [anyServer, process.env.PATH].join(delimiter);
  project.provide("anyServer", anyServer);
  // Tests make and drop hundreds of databases, which is quicker in memory. Programs cannot always be run from there.
  const memory = existsSync("/dev/shm") && statfsSync("/dev/shm");
  const roomy = memory && memory.bavail * memory.bsize > 8 * 2 ** 30 && !process.env.TMPDIR;
  if (roomy) process.env.TMPDIR = "/dev/shm";

  const templates = await Promise.all([0, 1].map(() => ThrowawayServer.create(anyServer)));
  await Promise.all(templates.map((server) => server.stop()));
  project.provide(
    "templates",
    templates.map(({ data }) => data),
  );
  return async () => {
    await Promise.all(templates.map((server) => server.remove()));
  };
}
