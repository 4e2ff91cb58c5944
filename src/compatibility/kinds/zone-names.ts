import { listed } from "../../plan/quantities.js";
import type { Connection } from "../../postgres/connect/connection.js";
import { hasForeignHeir, literal, ROLE_SETTINGS } from "../../postgres/sql/identifiers.js";
import { blocker, type Finding, warning } from "../../report/finding.js";
import { attemptEach } from "../attempts.js";
import { always, type Kind } from "../kind.js";
import type { Caller, Scene } from "../scene.js";

const ZONE = /^[a-z][\w+/-]{1,60}$/i;
/** Of the rows of a column that is named like a zone. */
const SAMPLE = 100_000;

interface Use {
  name: string;
  zones: string[];
  isDefinition: boolean;
}

/** A tree gives a text as its bytes, of which the first four are its length. */
function stringsIn({ isRoutine, text }: Caller): string[] {
  if (isRoutine) return text.split("'");
  const constants = text.matchAll(/:constvalue \d+ \[ ([-\d ]+) \]/g);
  return [...constants].map(([, bytes = ""]) => Buffer.from(bytes.split(" ").slice(4).map(Number)).toString());
}

async function readUses(scene: Scene): Promise<Use[]> {
  const [callers, settings, columns] = await Promise.all([
    scene.callers(["timezone", "date_trunc", "make_timestamptz"], "zone|date_trunc|timestamptz"),
    scene.source.rows<Use>(`
      select coalesce('role ' || nullif(setrole, 0)::regrole, 'the database') as name, array[value] as zones, false as "isDefinition"
      from ${ROLE_SETTINGS} settings where name = 'TimeZone'`),
    scene.source.rows<{ name: string; sql: string }>(`
      select format('rows of %s.%I', c.oid::regclass, attname) as name,
             format('select array(select distinct zone::text from (select %I from %s limit ${SAMPLE}) sample (zone) where zone is not null limit 1000)',
                    attname, c.oid::regclass) as sql
      from pg_attribute join pg_class c on c.oid = attrelid join pg_type t on t.oid = atttypid
      where attrelid >= 16384 and attname ~* 'time_?zone|(^|_)(tz|tzid|zone)(_|$)' and typcategory in ('S', 'E')
        and relkind in ('r', 'p') and not relispartition and not ${hasForeignHeir("c.oid")} and ${scene.moves()}`),
  ]);
  const stored = await attemptEach<string[]>(
    scene.source,
    columns.map(({ sql }) => sql),
  );
  return [
    ...callers.flatMap((caller) => {
      // A body may name a zone for another purpose, such as to give its new name.
      const isApplied = (zone: string): boolean =>
        !caller.isRoutine || new RegExp(`zone (\\( |to |= )?'${zone.replaceAll("+", "\\+")}'`, "i").test(caller.text);
      const zones = stringsIn(caller).filter((zone) => ZONE.test(zone));
      return [true, false].map((applied) => ({
        name: caller.name,
        zones: zones.filter((zone) => isApplied(zone) === applied),
        isDefinition: applied,
      }));
    }),
    ...settings,
    ...columns.map(({ name }, at) => ({ name, zones: stored[at]?.value ?? [], isDefinition: false })),
  ];
}

async function unknownOn(connection: Connection, zones: string[]): Promise<string[]> {
  const attempts = await attemptEach(
    connection,
    zones.map((zone) => `select timezone(${literal(zone)}, now())`),
  );
  return zones.filter((_, at) => attempts[at]?.sqlstate);
}

/** The names come from the host's files, and newer systems keep the old ones in a package of their own. */
export const ZONE_NAMES: Kind = {
  applies: always,
  async find(scene) {
    const uses = await readUses(scene);
    const unknown = await unknownOn(scene.target, [
      ...new Set(uses.flatMap(({ zones }) => zones.filter((zone) => ZONE.test(zone)))),
    ]);
    const noZones = new Set(await unknownOn(scene.source, unknown));
    const lacking = new Set(unknown.filter((zone) => !noZones.has(zone)));
    return [true, false].flatMap((definitions): Finding[] => {
      const found = uses.flatMap(({ name, zones, isDefinition }) => {
        const own = [...new Set(zones)].filter((zone) => lacking.has(zone));
        return own.length > 0 && isDefinition === definitions ? `${listed(own, 3)} in ${name}` : [];
      });
      const problem = `The target does not know these time zones, so each use of one will fail: ${listed(found, 10)}.`;
      const fix =
        "Install the old names on the target's host (Debian: tzdata-legacy). Or use each zone's present name on the source, such as America/Chicago for US/Central.";
      return found.length > 0 ? [(definitions ? blocker : warning)("zone-names", problem, fix)] : [];
    });
  },
};
