import { literal } from "../../postgres/sql/identifiers.js";

/**
 * An IVFFlat index is not built more slowly with less memory, but not at all, and its error says how much it takes. It gets
 * that much, up to what the server is said to have.
 */
export function withMemoryToBuild(sql: string): string {
  if (!sql.includes('USING "ivfflat"')) return sql;
  return `do ${literal(String.raw`
    declare
      needed int8;
    begin
      loop
        begin
          execute ${literal(sql)};
          return;
        exception when program_limit_exceeded then
          needed := (1 + substring(sqlerrm from 'memory required is (\d+) MB')::int8) << 20;
          if needed is null or needed not between pg_size_bytes(current_setting('maintenance_work_mem')) + 1
                                              and pg_size_bytes(current_setting('effective_cache_size')) then
            raise;
          end if;
          perform set_config('maintenance_work_mem', needed || 'B', true);
        end;
      end loop;
    end`)}`;
}
