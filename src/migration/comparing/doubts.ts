import { clearDoubts, oidsOf, readDoubted, type Table } from "../../state/tables.js";
import { Migration } from "../migration.js";
import { callsUsersFunction } from "../schema/generated-columns.js";
import { followSchema } from "../schema/schema-changes.js";

/** What one comparison does about the tables in doubt: it clears those that are equal, and has the others copied again, once. */
export class Doubts {
  private doubted: Table[] = [];
  private wrong: number[] = [];
  private readonly copied = new Set<number>();

  constructor(private readonly migration: Migration) {}

  /** As the runner, before the snapshots are taken. */
  async copyWrongTables(): Promise<void> {
    if (this.wrong.length > 0) await followSchema(this.migration, this.wrong.splice(0));
  }

  /** Before these are compared. */
  async note(tables: Table[]): Promise<void> {
    const doubts = new Set(oidsOf(await readDoubted(this.migration.target)));
    this.doubted = tables.filter(({ oid }) => doubts.has(oid));
  }

  /** Says whether some of those that have been compared are to be copied and compared again. */
  async settle(compared: { name: string; equal: boolean }[], { checksums }: { checksums: boolean }): Promise<boolean> {
    const { target, followsSchema } = this.migration;
    const judged = (equal: boolean): Table[] =>
      this.doubted.filter(({ label }) => compared.some((table) => table.name === label && table.equal === equal));
    if (checksums)
      await clearDoubts(
        target,
        judged(true).filter((table) => !callsUsersFunction(table)),
      );
    for (const { oid } of judged(false).filter(({ oid }) => followsSchema && !this.copied.has(oid))) {
      this.wrong.push(oid);
      this.copied.add(oid);
    }
    return this.wrong.length > 0;
  }
}
