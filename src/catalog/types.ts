import type { Connection } from "../postgres/connect/connection.js";
import type { Column } from "../postgres/sql/columns.js";
import type { Layout } from "../postgres/sql/layout.js";
import type { TypeVersions } from "../state/tables.js";

interface TypeRow {
  oid: number;
  name: string;
  /** As SQL writes it. */
  fullName: string;
  builtIn: boolean;
  kind: string;
  category: string;
  domainOf: number;
  domainTypmod: number;
  element: number;
  /** Of a composite's fields, or a range's bounds. */
  parts: number[];
  fields: { name: string; type: number; typmod: number }[] | null;
  /** An enum's labels or a composite's fields: what decides how its values print. */
  spelling: string | null;
  version: string | null;
  hasTextCast: boolean;
  equalsSchema: string;
}

/** Built-in types whose binary form holds no object id and has not changed between the supported versions. */
const PORTABLE = new Set(
  `bool int2 int4 int8 float4 float8 numeric money text varchar bpchar bytea date time timetz timestamp timestamptz
   interval uuid json jsonb inet cidr macaddr bit varbit`.split(/\s+/),
);

export type TypeFacts = Pick<Column, "category" | "builtIn" | "hasTextCast" | "equalsSchema" | "binary" | "layout"> & {
  baseOid: number;
  baseTypmod: number;
  /** Changes when a type that the values are made of starts to print them differently. */
  spelling: string;
  versions: TypeVersions | undefined;
};

/** Reads the given types and all that they are made of. */
export async function readTypes(
  connection: Connection,
  oids: number[],
): Promise<(oid: number, typmod: number) => TypeFacts> {
  const types = new Map<number, TypeRow>();
  for (let wanted = [...new Set(oids)]; wanted.length > 0;) {
    const rows = await connection.rows<TypeRow>(TYPES, [wanted]);
    rows.forEach((row) => types.set(row.oid, row));
    wanted = [...new Set(rows.flatMap(ingredients))].filter((oid) => !types.has(oid));
  }

  const spell = (oid: number): string => {
    const type = types.get(oid);
    return type ? (type.spelling ?? "") + ingredients(type).map(spell).join("") : "";
  };
  const versionOf = (oid: number, kind: string): string => {
    const type = types.get(oid);
    return type
      ? (type.kind === kind ? `${type.version},` : "") +
          ingredients(type)
            .map((part) => versionOf(part, kind))
            .join("")
      : "";
  };
  const portable = (type: TypeRow | undefined): boolean =>
    type !== undefined && type.builtIn && PORTABLE.has(type.name);
  const typeOf = (oid: number): TypeRow => {
    const type = types.get(oid);
    if (!type) throw new Error(`type ${oid} is missing from the ${connection.side}'s catalog`);
    return type;
  };
  const lay = (oid: number, typmod: number): Layout => {
    const { domainOf, domainTypmod, fields, kind, name, fullName, element, parts } = typeOf(oid);
    if (domainOf) return lay(domainOf, domainTypmod);
    if (fields)
      return {
        kind: "composite",
        fields: fields.map((field) => ({ name: field.name, of: lay(field.type, field.typmod) })),
      };
    // A `point` and a `name` have elements too.
    if (element && name.startsWith("_")) return { kind: "array", of: lay(element, typmod) };
    const [bounds] = parts;
    if (!bounds) return { kind: "scalar", type: fullName, typmod };
    const range: Layout = { kind: "range", of: lay(bounds, -1) };
    return kind === "m" ? { kind: "multirange", of: range } : range;
  };
  const facts = (oid: number, typmod: number): TypeFacts => {
    const type = typeOf(oid);
    if (type.domainOf) return facts(type.domainOf, type.domainTypmod);
    const { category, builtIn, hasTextCast, equalsSchema } = type;
    const binary =
      portable(type) || type.kind === "e" || (type.name.startsWith("_") && portable(types.get(type.element)));
    const layout = lay(oid, typmod);
    const versions = { labels: versionOf(oid, "e"), fields: versionOf(oid, "c") };
    return {
      versions: versions.labels || versions.fields ? versions : undefined,
      ...(layout.kind === "scalar" ? {} : { layout }),
      baseOid: oid,
      baseTypmod: typmod,
      category,
      builtIn,
      hasTextCast,
      equalsSchema,
      binary,
      spelling: spell(oid),
    };
  };
  return facts;
}

function ingredients(type: TypeRow): number[] {
  return [type.domainOf, type.element, ...type.parts].filter(Boolean);
}

const TYPES = `
  select t.oid, typname as name, typnamespace = 'pg_catalog'::regnamespace as "builtIn", typtype as kind,
         typcategory as category, typbasetype as "domainOf", typtypmod as "domainTypmod", typelem as element,
         format_type(t.oid, -1) as "fullName",
         (select json_agg(json_build_object('name', attname, 'type', atttypid::int8, 'typmod', atttypmod) order by attnum)
          from pg_attribute where attrelid = typrelid and attnum > 0 and not attisdropped) as fields,
         array(select atttypid from pg_attribute where attrelid = typrelid and attnum > 0 and not attisdropped
               union all
               select rngsubtype from pg_range r where t.oid in (rngtypid, (to_jsonb(r) ->> 'rngmultitypid')::oid)) as parts,
         coalesce(
           (select string_agg(oid || quote_literal(enumlabel), ',' order by oid) from pg_enum where enumtypid = t.oid),
           (select string_agg(attnum || ':' || atttypid, ',' order by attnum) from pg_attribute
            where attrelid = typrelid and attnum > 0 and not attisdropped)) as spelling,
         coalesce(
           (select sum(xmin::text::int8)::text from pg_enum where enumtypid = t.oid),
           (select count(*) || '/' || count(*) filter (where attisdropped) from pg_attribute where attrelid = typrelid and attnum > 0)) as version,
         exists (select from pg_cast where castsource = 'text'::regtype and casttarget = t.oid and castmethod = 'f')
           and not exists (select from pg_cast where castsource = 'bpchar'::regtype and casttarget = t.oid) as "hasTextCast",
         coalesce(
           (select nspname from pg_operator join pg_namespace n on n.oid = oprnamespace
            where oprname = '=' and oprleft = t.oid and oprright = t.oid order by pg_operator.oid limit 1),
           'pg_catalog') as "equalsSchema"
  from pg_type t
  where t.oid = any ($1)`;
