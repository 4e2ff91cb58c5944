import { type Move, type Scene, type Story, tell } from "./move.js";
import { ALL } from "./sample.js";

type Register = (name: string, body: () => Promise<void>) => unknown;

/**
 * Makes tests of stories that need nothing but a schema. A migration costs more than any of them, so they share one, each
 * in a schema that is named by its number.
 */
export function tellEach(test: Register, moveOf: (scene: Scene) => Promise<Move>, stories: Record<string, Story>) {
  const told = Object.entries(stories);
  const inSchemas = (part: "overlap" | "live" | "late") =>
    told.flatMap(([, story], n) => (story[part] ? [`set search_path = story${n}`, story[part]].flat() : []));
  const together: Story = {
    roles: told.map(([, { roles = "" }]) => roles).join(";"),
    setup: told.map(([, { setup }], n) => `create schema story${n}; set search_path = story${n}; ${setup}`).join(";"),
    overlap: told.some(([, { overlap }]) => overlap) ? inSchemas("overlap") : undefined,
    live: inSchemas("live"),
    late: inSchemas("late"),
  };
  const names = told.map(([name], n) => `(${n}) ${name}`).join("; ");
  for (const [name, story] of ALL ? told : [[names, together] as const])
    test(name, async () => tell(await moveOf(story), story));
}
