import { readPins } from "../../apply/pins.js";
import { readUserSession } from "../../apply/user-session.js";
import type { Scope } from "../../catalog/source.js";
import { SchemaChanged } from "../../errors.js";
import type { Migration } from "../../migration/migration.js";
import { identifier, qualified } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding, those } from "../../report/finding.js";
import type { Table } from "../../state/tables.js";
import { chooseMethod } from "../../verify/row-sql.js";
import { joined, render, say, SOURCE, TARGET } from "../../words.js";
import { type Demands, readChecks, readDemands } from "./fit.js";
import { describeLink, type Layout, type Link, type Node, reachedFrom, readLayout } from "./layout.js";
import type { Survey } from "./rows.js";

/** Reads both catalogs. The survey is of use only with no blocker. `stored` are the tables as they were last seen. */
export async function readSurvey(
  migration: Migration,
  stored: Table[] = [],
  scope: Scope = migration.scope,
): Promise<{ survey: Survey; blockers: Finding[] }> {
  const { source, target, servers, command } = migration;
  const [layout, onTarget, method, pins] = await Promise.all([
    readLayout(source, scope),
    readLayout(target, scope),
    chooseMethod(migration),
    Promise.resolve(scope.selection.session ?? readUserSession(servers.source)).then((session) =>
      readPins(target, session),
    ),
  ]);
  const twins = new Map(onTarget.nodes.map((node) => [qualified(node.table), node]));
  const twinOf = ({ table }: Node): Node | undefined => twins.get(qualified(table));
  const moving = movingIn(layout);
  const brought = new Set(
    moving.flatMap(({ links }) => links.filter(({ parent }) => moving.includes(parent)).map(describeLink)),
  );
  const isMet = (link: Link): boolean => link.parent.role === "owned" || brought.has(describeLink(link));
  const demands = await readDemands(
    target,
    moving.flatMap((node) => twinOf(node) ?? []),
    pins,
    isMet,
  );

  const enforced = new Set((await readChecks(source, moving)).map(({ root, sql }) => `${root} ${sql}`));
  const lenient = new Set(
    onTarget.nodes.flatMap(({ links }) => links.filter(({ validated }) => !validated).map(describeLink)),
  );
  for (const link of moving.flatMap(({ links }) => links)) link.validated &&= !lenient.has(describeLink(link));

  const demandsOf = (node: Node): Demands => {
    const all = demands.get(twinOf(node) as Node) as Demands;
    const found = { ...all, checks: all.checks.filter(({ sql }) => !enforced.has(`${node.table.oid} ${sql}`)) };
    // A rehearsal has checked the real target's.
    return command.scratch === undefined ? found : { ...found, sequences: [], unmet: [] };
  };
  const misfits = moving.flatMap((node) => {
    const [twin, before] = [twinOf(node), stored.find(({ oid }) => oid === node.table.oid)];
    if (!twin) return misfit(say`The ${TARGET} has no table ${node.table.label}.`);
    const theirs = new Set(twin.links.map(describeLink));
    return those(
      ...compareColumns(node.table, twin.table, before),
      ...node.links
        .filter((link) => moving.includes(link.parent) && !theirs.has(describeLink(link)))
        .map((link) => misfit(say`The ${TARGET} lacks the foreign key ${link.name}, from ${describeLink(link)}.`)),
      ...demandsOf(node).unsilenced.map((name) =>
        blocker(
          "table-misfit",
          say`On the ${TARGET}, ${name} would act on the rows that rcdml writes.`,
          "Until Go Live, enable it in the ordinary way: with neither ALWAYS nor REPLICA.",
        ),
      ),
    );
  });
  return {
    survey: { layout, onTarget, method, demandsOf },
    blockers: [
      ...layout.findings,
      ...(layout.findings.length > 0 ? [] : onTarget.findings.filter(({ code }) => code === "tenant-crossing")),
      ...misfits,
    ],
  };
}

export function requireAlike(blockers: Finding[]): void {
  if (blockers.length === 0) return;
  const fixes = new Map(blockers.map(({ fix }) => [render(fix), fix]));
  throw new SchemaChanged(
    "schema-changed",
    joined(["The move has stopped, since a schema has changed.", ...blockers.map(({ problem }) => problem)]),
    joined([...fixes.values(), "Nothing is lost. Then run the same command again."]),
  );
}

/** The tables whose rows may be written to the target. */
export function movingIn({ owned }: Layout): Node[] {
  return [
    ...reachedFrom(owned, ({ links }) => links.map(({ parent }) => parent).filter(({ role }) => role === "shared")),
  ];
}

function compareColumns(ours: Table, theirs: Table, before: Table | undefined): Finding[] {
  const typesOf = (table?: Table): Map<string, string> =>
    new Map(table?.columns.map(({ name, type, generated }) => [name, `${type}${generated ? ", generated" : ""}`]));
  const [here, there, earlier] = [typesOf(ours), typesOf(theirs), typesOf(before)];
  const surplus = theirs.columns.filter(({ name, required }) => !here.has(name) && (required || earlier.has(name)));
  return [...here.keys(), ...surplus.map(({ name }) => name)]
    .filter((name) => here.get(name) !== there.get(name))
    .map((name) =>
      misfit(
        say`Column ${identifier(name)} of ${ours.label} is ${here.get(name) ?? "absent"} on the ${SOURCE}, and ${there.get(name) ?? "absent"} on the ${TARGET}.`,
      ),
    );
}

function misfit(problem: Finding["problem"]): Finding {
  return blocker(
    "table-misfit",
    problem,
    say`Give the ${TARGET} the same schema as the ${SOURCE}, as by running the same deploy there.`,
  );
}
