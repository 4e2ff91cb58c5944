import { listed } from "../../plan/quantities.js";
import { type Finding, warning } from "../../report/finding.js";
import { type Kind, reaching, upgrading } from "../kind.js";

const CHANGES: { version: number; functions: string[]; effect: string }[] = [
  {
    version: 14,
    functions: ["websearch_to_tsquery"],
    effect: "websearch_to_tsquery() takes a word with _ or - for a phrase",
  },
  { version: 15, functions: ["setseed"], effect: "random() gives other numbers for the same seed" },
  { version: 15, functions: ["array_to_tsvector"], effect: "array_to_tsvector() fails on an empty string" },
  {
    version: 17,
    functions: ["pg_walfile_name", "pg_walfile_name_offset"],
    effect: "pg_walfile_name() gives the next file for a position at a file's end",
  },
  { version: 19, functions: ["json_array"], effect: "json_array() of a query with no rows is [] and not NULL" },
];

/** These take the same arguments as before, and give something else. */
export const CHANGED_FUNCTIONS: Kind = {
  applies: upgrading,
  async find(scene) {
    const findings: Finding[] = [];
    for (const { version, functions, effect } of CHANGES.filter((each) => reaching(each.version)(scene.versions))) {
      const names = (await scene.callers(functions)).map(({ name }) => name);
      const problem = `From version ${version} on, ${effect}. It is called by ${listed(names, 10)}.`;
      if (names.length > 0)
        findings.push(
          warning(
            "changed-functions",
            problem,
            "Test them on a copy, and rewrite any that relies on the old result: rcdml rehearse --keep",
          ),
        );
    }
    return findings;
  },
};
