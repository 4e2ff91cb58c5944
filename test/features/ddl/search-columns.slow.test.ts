import { describe, expect } from "vitest";
import { isInstalled } from "../../support/installed.js";
import { useServers } from "../../support/move.js";
import { cloneTest } from "../../support/tools.js";

const setup = `
  create text search configuration words (copy = english);
  create function terms(text) returns tsvector language plpgsql immutable as $$ begin return to_tsvector('public.words', $1); end $$;
  create table page (id int primary key, body text, found tsvector generated always as (to_tsvector('public.words', body)) stored) partition by list (id);
  create table page_all partition of page default;
  create table memo (id int primary key, body text, found tsvector generated always as (terms(body)) stored);
  insert into page values (1, 'running'); insert into memo values (1, 'jumping')`;

describe.each(([13, 18] as const).filter(isInstalled))("on version %s", (version) => {
  const moveOf = useServers({ versions: [version, version] });

  cloneTest(
    "an altered text search configuration under a generated column stops the move, with advice that works",
    async () => {
      const move = await moveOf({ setup });
      await move.rcdml("run --until bulk-copy", "verify");
      await move.source.run("alter text search configuration words alter mapping for asciiword with simple");
      const first = await move.fails("run --reuse-verify --yes", 3, "public.memo differs");
      await move.source.run(/anew: (.*)/.exec(first.error)![1]!);
      const second = await move.fails("verify", 4, "public.page_all differs, as it does when");
      await move.source.run(/plain column: (.*)/.exec(second.error)![1]!);
      await move.finish({ schemas: false });
      expect(await move.target.run("select found::text from page union all select found::text from memo")).toEqual([
        ["'run':1"],
        ["'jumping':1"],
      ]);
    },
  );
});
