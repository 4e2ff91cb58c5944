import { arrayLiteral } from "../../../postgres/sql/identifiers.js";

/**
 * From version 18 on, NOT NULL is a constraint that is named after its table and column, and a dump shows any other name. An older
 * source has no such names. So after a rename, this gives the target's the names that a new clone would have, where it can.
 */
export function renamingNotNulls(tables: number[]): string {
  return `
    do $$
    declare
      renaming text;
    begin
      for renaming in
        select format('alter table %s rename constraint %I to %I', conrelid::regclass, conname, usual)
        from pg_constraint join pg_class c on c.oid = conrelid join pg_attribute on (attrelid, attnum) = (conrelid, conkey[1]),
        concat(relname, '_', attname, '_not_null') usual
        where contype = 'n' and coninhcount = 0 and conrelid = any (${arrayLiteral(tables)}::oid[]) and conname <> usual
      loop
        begin execute renaming; exception when duplicate_object or undefined_object then end;
      end loop;
    end $$`;
}
